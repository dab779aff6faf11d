// Runs clients/client.mjs for test_javascript.py: [task, entries] as JSON in, an answer for each out.

import { readFileSync } from "node:fs";
import * as device from "../../clients/client.mjs";

const { Client, cellOf, fingerprint, hash, keepThreshold, loadFrequent, loadTable, lookupSymbol } = device;

const hex = (word) => word.toString(16).padStart(16, "0");
const word = (text) => BigInt(`0x${text}`);
const bytesOf = (client, report) => Buffer.from(client.encode(report)).toString("hex");
const storage = (items = new Map()) => ({
  items,
  getItem: (name) => items.get(name) ?? null,
  setItem: (name, value) => items.set(name, value),
  key: (index) => [...items.keys()][index],
  get length() {
    return items.size;
  },
});

const TYPES = {
  text: String,
  integer: BigInt,
  float: Number,
  boolean: Boolean,
  bytes: (text) => Buffer.from(text, "hex"),
  date: (text) => new Date(text),
  timestamp: (text) => new Date(text),
};

function typed(key) {
  if (key === null || Array.isArray(key)) return key?.map(typed) ?? null;
  const [[type, value]] = Object.entries(key);
  return TYPES[type](value);
}

const TASKS = {
  /** `parsed` stands in for the app's library of phones. */
  fingerprints({ key, text, name, fold_case: foldCase, parsed, ...rule }) {
    const parsePhone = (digits) => {
      const [number, countryCallingCode, possible, valid] = parsed[digits] ?? [];
      return number && { number, countryCallingCode, isPossible: () => possible, isValid: () => valid };
    };
    return { fingerprint: hex(fingerprint(text ?? typed(key), { ...rule, foldCase, parsePhone }, name)) };
  },

  hashes(entry) {
    const row = hash(entry, entry.name, word(entry.fingerprint), entry.j);
    return { ...row, z: hex(row.z) };
  },

  cells({ seed, m, g, fingerprint: text, l }) {
    const cell = cellOf(seed, m * g, word(text));
    return { cell, y: lookupSymbol({ m, g }, cell, l) };
  },

  async entries({ protocol, fingerprint: text }) {
    const { tables, find } = await loadTable(protocol.table);
    return { entries: Array.from({ length: tables }, (_, lane) => find(lane, word(text))) };
  },

  thresholds: ({ epsilon, g }) => ({ keep_threshold: keepThreshold(epsilon, g) }),

  async membership({ protocol, frequent, rare }) {
    const { has } = await loadFrequent(protocol.frequent);
    const all = [...frequent, ...rare];
    return { frequent: all.filter((x) => has(word(x))), rare: all.filter((x) => !has(word(x))) };
  },

  async reports({ protocol, keys, report }) {
    const client = await Client.load(protocol, { maxEpsilon: 20, keys, memory: storage() });
    return { kind_digest: client.kindDigest, bytes: bytesOf(client, Object.assign(report, { period: 0 })) };
  },

  /** A new device for each value. Those that report give [j, l, y, hex]. */
  async devices({ protocol, keys, values }) {
    const memory = storage();
    const client = await Client.load(protocol, { maxEpsilon: 20, keys, memory });
    return values.flatMap((value) => {
      memory.items.clear();
      const report = client.report(value);
      return report ? [[...report, bytesOf(client, report)]] : [];
    });
  },

  /** Reports in hex of values that cannot be keys, each from a device with a Map as its memory. */
  async odd({ protocol, times }) {
    const values = [undefined, {}, { other: 1 }, [], Symbol(), new Uint8Array(1), new Date(1e15)];
    const memory = new Map();
    const client = await Client.load(protocol, { maxEpsilon: 20, memory });
    return Array(times).fill(values).flat().map((value) => {
      memory.clear();
      return bytesOf(client, client.report(value));
    });
  },

  /** One device that restarts before each step, and meets each step's protocol and value. */
  async device({ steps, stored, options }) {
    const memory = stored && storage(new Map(Object.entries(stored)));
    const reports = [];
    for (const [protocol, value] of steps) {
      const client = await Client.load(protocol, { maxEpsilon: 20, memory, ...options });
      reports.push(client.report(value));
    }
    return { reports, stored: memory && Object.fromEntries(memory.items) };
  },

  /** The same for steps of [protocol, options, day]. Each gives its bytes in hex, or its error. */
  async days({ steps }) {
    const [memory, found] = [new Map(), []];
    for (const [protocol, options, day] of steps) {
      const client = await Client.load(protocol, { maxEpsilon: 1, memory, clock: () => day * 864e5, ...options });
      try {
        found.push(bytesOf(client, client.report("x")));
      } catch (error) {
        found.push(error.message);
      }
    }
    return found;
  },

  /** One report from the given 32-bit draws, and the draws that were left. */
  async scripted({ protocol, draws }) {
    crypto.getRandomValues = (array) => array.fill(draws.shift());
    const client = await Client.load(protocol, { maxEpsilon: 20, memory: storage() });
    return [client.report(7), draws];
  },
};

const [task, entries] = JSON.parse(readFileSync(0, "utf8"));
const answers = [];
for (const entry of entries) {
  try {
    answers.push(await TASKS[task](entry));
  } catch (error) {
    answers.push({ error: error.message });
  }
}
console.log(JSON.stringify(answers));
