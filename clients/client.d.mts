type Column = string | number | bigint | boolean | Uint8Array | Date | null | undefined;

/** An array is a key of several columns. */
export type Key = Column | Column[];

/** `[j, l, y]`. Pass it to `encode` as it is, since a copy would lose its id. */
export type Report = [number, number, number] & { id?: string; period: number };

export interface Memory {
  getItem(name: string): string | null | undefined;
  setItem(name: string, text: string): unknown;
}

export interface Phone {
  number: string;
  countryCallingCode: string;
  isPossible(): boolean;
  isValid(): boolean;
}

export interface Options {
  /** The server chooses the protocol, so the app sets the ε above which it is refused. */
  maxEpsilon: number;
  /** Where the device keeps its reports. In a simulation, a Map for each device. */
  memory: Memory | Map<string, string>;
  /** The most that all its reports may spend. The default is `maxEpsilon`, or no limit if ε renews. */
  lifetimeEpsilon?: number;
  /** The device reports anew in each such period, in UTC. */
  renews?: "day" | "week" | "month";
  /** The most that one period's reports may spend. The default is `maxEpsilon`. */
  periodEpsilon?: number;
  /** A device that is in both tables of a join names each, and spends ε for each. */
  table?: string;
  /** The join keys' names. */
  keys?: string | string[];
  /** For a protocol that matches phones: `parsePhoneNumberFromString` of libphonenumber-js/max. */
  parsePhone?(text: string, region?: any): Phone | undefined;
  /** Gives the milliseconds since 1970. */
  clock?(): number;
}

export class Client {
  private constructor();
  /** `protocol` is the parsed protocol file. */
  static load(protocol: object, options: Options): Promise<Client>;
  readonly kindDigest: string;
  /** Await it: with a browser's localStorage it is a promise. Null means that nothing is to be sent. */
  report(value: Key | Record<string, Key>): Report | null | Promise<Report | null>;
  encode(report: Report): Uint8Array;
}
