// A device client for ldpjoin, for browsers and node 20. docs/formats.md is its specification.
//
//   const client = await Client.load(protocol, { maxEpsilon: 4, memory: localStorage });
//   const report = await client.report("en-GB"); // [j, l, y], or null: send nothing
//   if (report) await fetch("/reports", { method: "POST", body: client.encode(report) });

const METHODS = ["auto", "paper", "plus", "lookup", "holder", "discovery"];
const LENGTHS = [undefined, "day", "week", "month"];
const RULES = ["exact", "text", "email", "phone", "number", "timestamp", "gmail", "e164"];
const [EMAILS, PHONES] = [["email", "gmail"], ["phone", "e164"]];
const CLEANING = ["text", ...EMAILS, ...PHONES];
const BLANK = 0x6b1d5eed93c4a7f1n;
const POLYNOMIALS = [
  0x3, 0x7, 0xb, 0x13, 0x25, 0x43, 0x83, 0x11d, 0x211, 0x409, 0x805, 0x1053, 0x201b, 0x4443, 0x8003,
  0x1100b, 0x20009, 0x40081, 0x80027,
];
const GAMMA = 0x9e3779b97f4a7c15n;

function check(condition, message) {
  if (!condition) throw new Error(message);
}

// Bytes. Numbers are big-endian unless a name says otherwise.

const u64 = (word) => BigInt.asUintN(64, word);
const view = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
const toHex = (bytes) => Array.from(bytes, (b) => b.toString(16).padStart(2, "0")).join("");
const fromBase64 = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
const packer = (size, setter, little) => (value) => {
  const bytes = new Uint8Array(size);
  view(bytes)[setter](0, value, little);
  return bytes;
};
const [uint32, uint64] = [packer(4, "setUint32"), packer(8, "setBigUint64")];
const [float64, littleFloat64] = [packer(8, "setFloat64"), packer(8, "setFloat64", true)];
const [littleUint64, int16] = [packer(8, "setBigUint64", true), packer(2, "setInt16")];

function fromHex(text, size) {
  check(new RegExp(`^[0-9a-f]{${2 * size}}$`).test(text), `expected ${2 * size} hex digits`);
  return Uint8Array.from(text.match(/../g), (pair) => parseInt(pair, 16));
}

function concat(...parts) {
  const bytes = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  parts.reduce((at, part) => (bytes.set(part, at), at + part.length), 0);
  return bytes;
}

/** TextEncoder would turn every unpaired surrogate into U+FFFD, so those are encoded here. */
function utf8(text) {
  const lone = (unit) => [0xed, 0x80 | ((unit >> 6) & 63), 0x80 | (unit & 63)];
  const encode = (part, i) => (i % 2 ? lone(part.charCodeAt(0)) : new TextEncoder().encode(part));
  return concat(...text.split(/(\p{Cs})/u).map(encode));
}

const sha256 = async (...parts) =>
  new Uint8Array(await crypto.subtle.digest("SHA-256", concat(...parts)));

const PRIMES = Array.from({ length: 310 }, (_, i) => i + 2).filter((n, _, all) =>
  all.every((factor) => factor >= n || n % factor),
);
const fractionBits = (x) => ((x % 1) * 2 ** 32) | 0;
const ROUNDS = PRIMES.map((prime) => fractionBits(Math.cbrt(prime)));

/** The first 64 bits of SHA-256. WebCrypto has only a promise of it, and `report` does not wait. */
function shaWord(bytes) {
  const padding = new Uint8Array(63 - ((bytes.length + 8) % 64));
  const data = view(concat(bytes, [0x80], padding, uint64(BigInt(8 * bytes.length))));
  const turn = (x, bits) => (x >>> bits) | (x << (32 - bits));
  let state = PRIMES.slice(0, 8).map((prime) => fractionBits(Math.sqrt(prime)));
  for (let at = 0; at < data.byteLength; at += 64) {
    const w = Array.from({ length: 16 }, (_, i) => data.getInt32(at + 4 * i));
    let words = state;
    for (let i = 0; i < 64; i++) {
      const [[a, b, c, d, e, f, g, h], x, y] = [words, w[i + 1], w[i + 14]];
      const spread = (turn(x, 7) ^ turn(x, 18) ^ (x >>> 3)) + (turn(y, 17) ^ turn(y, 19) ^ (y >>> 10));
      w.push((w[i] + w[i + 9] + spread) | 0);
      const t = h + (turn(e, 6) ^ turn(e, 11) ^ turn(e, 25)) + ((e & f) ^ (~e & g)) + ROUNDS[i] + w[i];
      const u = (turn(a, 2) ^ turn(a, 13) ^ turn(a, 22)) + ((a & b) ^ (a & c) ^ (b & c));
      words = [(t + u) | 0, a, b, c, (d + t) | 0, e, f, g];
    }
    state = state.map((word, i) => (word + words[i]) | 0);
  }
  return (BigInt(state[0] >>> 0) << 32n) | BigInt(state[1] >>> 0);
}

// Fingerprints.

const [P1, P2, P3] = [0x9e3779b185ebca87n, 0xc2b2ae3d27d4eb4fn, 0x165667b19e3779f9n];
const [P4, P5] = [0x85ebca77c2b2ae63n, 0x27d4eb2f165667c5n];
const rotate = (word, bits) => u64((u64(word) << bits) | (u64(word) >> (64n - bits)));
const round = (state, word) => u64(rotate(state + word * P2, 31n) * P1);

export function xxh64(bytes, seed) {
  const [data, size] = [view(bytes), bytes.length];
  const word = (at) => data.getBigUint64(at, true);
  let [h, at] = [seed + P5, 0];
  if (size >= 32) {
    let lanes = [seed + P1 + P2, seed + P2, seed, seed - P1];
    for (; at + 32 <= size; at += 32) lanes = lanes.map((v, i) => round(v, word(at + 8 * i)));
    h = [1n, 7n, 12n, 18n].reduce((sum, bits, i) => sum + rotate(lanes[i], bits), 0n);
    for (const lane of lanes) h = (h ^ round(0n, lane)) * P1 + P4;
  }
  h += BigInt(size);
  for (; at + 8 <= size; at += 8) h = rotate(h ^ round(0n, word(at)), 27n) * P1 + P4;
  for (; at + 4 <= size; at += 4) {
    h = rotate(h ^ (BigInt(data.getUint32(at, true)) * P1), 23n) * P2 + P3;
  }
  for (; at < size; at++) h = rotate(h ^ (BigInt(bytes[at]) * P5), 11n) * P1;
  h = u64(h);
  h = u64((h ^ (h >> 33n)) * P2);
  h = u64((h ^ (h >> 29n)) * P3);
  return h ^ (h >> 32n);
}

/** The text of a float, or its bytes if it has none. */
function spellFloat(x) {
  if (Number.isInteger(x) && Math.abs(x) < 2 ** 126) return BigInt(x).toString();
  if (Number.isFinite(x) && Number(x.toExponential(14)) === x) {
    const [mantissa, exponent] = Math.abs(x).toExponential(14).split("e");
    const digits = mantissa.replace(".", "").replace(/0+$/, "");
    const places = digits.length - 1 - Number(exponent);
    if (places >= 1 && places <= 18) {
      const padded = digits.padStart(places + 1, "0");
      return `${x < 0 ? "-" : ""}${padded.slice(0, -places)}.${padded.slice(-places)}`;
    }
  }
  return littleFloat64(x);
}

/** A Date is an instant, so it is spelled in UTC. */
function spellDate(date) {
  const year = date.getUTCFullYear();
  check(year >= 1 && year <= 9999, "a Date must lie in the years 1 to 9999");
  const [day, time] = date.toISOString().slice(0, -1).split("T");
  return time === "00:00:00.000" ? day : `${day} ${time.replace(/\.?0{0,3}$/, "")}`;
}

function spell(key) {
  if (typeof key === "string" || key instanceof Uint8Array) return key;
  if (typeof key === "bigint" || typeof key === "boolean") return String(key);
  if (typeof key === "number") return spellFloat(key);
  if (key instanceof Date) return spellDate(key);
  throw new TypeError("a key is a string, BigInt, number, boolean, Uint8Array, Date or null");
}

function readNumber(text) {
  const found = /^ *([+-]?)(?=\.?\d)(\d*)\.?(\d*)(?:[eE]([+-]?0*\d{1,3}))? *$/.exec(text);
  if (!found) return null;
  const [, sign, whole, fraction, exponent = 0] = found;
  const point = whole.length + Number(exponent);
  const digits = "0".repeat(Math.max(1 - point, 0)) + (whole + fraction).padEnd(point, "0");
  const cut = Math.max(point, 1);
  const plain = `${digits.slice(0, cut)}.${digits.slice(cut)}`.replace(/^0+(?=\d)|\.?0*$/g, "");
  return sign === "-" && plain !== "0" ? `-${plain}` : plain;
}

const MOMENT =
  /^ *(\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d)(?:(:\d\d)(\.\d+)?)? ?(?:Z|UTC|([+-])(\d\d)(?::?(\d\d)(?::(\d\d))?)?)?)? *$/;

function readTimestamp(text) {
  const found = MOMENT.exec(text);
  if (!found) return null;
  const [, day, minutes = "00:00", seconds = ":00", fraction = "", sign, h = 0, m = 0, s = 0] = found;
  const wall = new Date(`${day}T${minutes}${seconds}Z`);
  if (!wall.toJSON()?.startsWith(`${day}T${minutes}${seconds}`)) return null;
  const offset = (sign === "-" ? -1000 : 1000) * (h * 3600 + m * 60 + Number(s));
  const iso = new Date(wall - offset).toJSON().replace(/^\+0|(?<=^-)00/, "");
  const utc = iso.slice(0, -5).replace("T", " ");
  return (utc + fraction.replace(/\.?0*$/, "")).replace(/ 00:00:00$/, "");
}

const SPACE = /[\s\x85\u200b]/;
const TOKENS = ["", "#n/a", "<na>", "\\n", "n/a", "na", "nan", "nil", "none", "null"];
const READERS = { number: readNumber, timestamp: readTimestamp };
const INVISIBLE = /[\xad\u034f\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]/g;

function fold(text, unicode) {
  if (!unicode) return text.replace(/[A-Z]/g, (c) => c.toLowerCase());
  const lower = text.replace(INVISIBLE, "").normalize().toLowerCase();
  return lower.replaceAll("\u03c2", "\u03c3").replaceAll("i\u0307", "i").normalize();
}

function trim(text) {
  let [start, end] = [0, text.length];
  while (start < end && SPACE.test(text[start])) start++;
  while (start < end && SPACE.test(text[end - 1])) end--;
  return text.slice(start, end);
}

/** Each script's digits are ten code points in a row, from zero. */
function digitValue(digit) {
  let before = 0;
  while (/\p{Nd}/u.test(String.fromCodePoint(digit.codePointAt(0) - before - 1))) before++;
  return before % 10;
}

function writtenOut(_, first, rest, plus, exponent) {
  const [digits, size] = [first + rest, Number(exponent) + 1];
  check(!plus || digits.length >= size, "a spreadsheet has rounded this phone");
  return digits.padEnd(size, "0").slice(0, size);
}

function phoneDigits(text, { region, parsePhone }) {
  text = text.normalize("NFKC").replace(/\p{Nd}/gu, digitValue).replace(/^(\d{5,})\.0+$/, "$1");
  text = text.replace(/^(\d)[.,]?(\d*)[eE](\+?)(\d{1,2})$/, writtenOut);
  text = text.replace(/^((?:\D*\d){7}.*?)[\p{L}\p{Nl}\p{No}#;].*/su, "$1");
  const digits = text.replace(/\D/g, "");
  let number = /^\D*\+/.test(text) ? parsePhone(`+${digits}`) : region && parsePhone(digits, region);
  if (number && region && digits.startsWith(number.countryCallingCode)) {
    const whole = parsePhone(`+${digits}`);
    if (whole?.isValid()) number = whole;
  }
  if (number && number.isPossible()) return number.number.slice(1);
  return text.replace(/\(0\)|\D/g, "").replace(/^0+/, "");
}

function clean(text, rule) {
  const { foldCase, match, unicode } = rule;
  if (PHONES.includes(match)) {
    const digits = unicode ? phoneDigits(text, rule) : text.replace(/\D/g, "");
    return digits && match === "e164" ? `+${digits}` : digits;
  }
  if (foldCase || CLEANING.includes(match)) text = fold(text, unicode);
  const gmail = match === "gmail" && /^(.*)(@(?:gmail|googlemail)\.com)$/s.exec(text);
  return gmail ? gmail[1].split("+")[0].replaceAll(".", "") + gmail[2] : text;
}

const titled = (text) => text.replace(/\b[a-z]/g, (c) => c.toUpperCase());
const PLACEHOLDERS = [...TOKENS.flatMap((x) => [x, x.toUpperCase(), titled(x)]), "NaN", "+"];

/** The first 64 bits of a SHA-256 digest in hex or Base64, or null for other text. */
function digestWord(text) {
  const hex = /^[0-9a-f]{64}$/i.test(text);
  if (!hex && !/^[\w+/-]{43}=?$/.test(text)) return null;
  const start = text.slice(0, 16).replaceAll("-", "+").replaceAll("_", "/");
  const word = hex ? BigInt(`0x${start}`) : view(fromBase64(start)).getBigUint64(0);
  return PLACEHOLDERS.some((x) => shaWord(utf8(x)) === word) ? BLANK : word;
}

const findsDigests = ({ match, unicode }) => unicode && [...EMAILS, ...PHONES].includes(match);

/** A key's cleaned text, or else its fingerprint. */
function cleanText(key, rule) {
  if (key === null || Number.isNaN(key instanceof Date ? key.getTime() : key)) return BLANK;
  const { match, unicode } = rule;
  const respelled = rule.hashed || rule.asText || CLEANING.includes(match);
  let text = spell(key);
  if (key instanceof Uint8Array) {
    check(!respelled, "a key of bytes cannot be cleaned or hashed");
    text = READERS[match]?.(Array.from(key, (byte) => String.fromCharCode(byte)).join("")) ?? key;
  } else if (typeof key === "string") text = READERS[match]?.(key) ?? key;
  if (typeof text !== "string") {
    if (!respelled) return xxh64(text, 42n);
    text = String(BigInt.asIntN(64, xxh64(text, 42n)));
  }
  if (CLEANING.includes(match)) text = trim(unicode ? text.replace(INVISIBLE, "") : text);
  const digest = findsDigests(rule) ? digestWord(text) : null;
  if (digest !== null) return digest;
  text = clean(text, rule);
  const isBlank = EMAILS.includes(match) ? TOKENS.includes(text) : PHONES.includes(match) && !text;
  return isBlank ? BLANK : text;
}

function columnFingerprint(key, rule) {
  const text = cleanText(key, rule);
  if (typeof text !== "string") return text;
  if (rule.hashed || findsDigests(rule)) return shaWord(utf8(text));
  const integer = /^(0|-?[1-9][0-9]{0,18})$/.test(text) ? BigInt(text) : null;
  if (integer !== null && integer === BigInt.asIntN(64, integer)) return u64(integer);
  return xxh64(utf8(text), 42n);
}

/**
 * A key's fingerprint as an unsigned BigInt. An array is a key of several columns. Give a
 * decimal or a timestamp finer than a millisecond as its text: "1.5", not "1.50". `rule` has the
 * protocol's `foldCase`, `match`, `hashed`, `unicode` and `region`, and the app's `parsePhone`.
 */
export function fingerprint(key, { match = "exact", ...rule } = {}, name = "key") {
  const parts = Array.isArray(key) ? key : [key];
  const own = Array.isArray(match) ? new Map(match).get(name.toLowerCase()) : match;
  check(own || match.length === parts.length, "this key does not fit the protocol's rules");
  const words = parts.map((x, i) => columnFingerprint(x, { ...rule, match: own ?? match[i][1] }));
  check(words.length > 0, "a key needs at least one column");
  if (words.includes(BLANK)) return BLANK;
  if (words.length === 1) return words[0];
  return words.reduce((state, word) => xxh64(littleUint64(word), state), 42n);
}

// The hash.

function mix(z) {
  z = u64(z);
  z = u64((z ^ (z >> 30n)) * 0xbf58476d1ce4e5b9n);
  z = u64((z ^ (z >> 27n)) * 0x94d049bb133111ebn);
  return z ^ (z >> 31n);
}

/** Hash row j of a fingerprint, for the join key `name`. `seed` is in hex, as in a protocol. */
export function hash({ seed, m, g }, name, word, j) {
  const base = xxh64(utf8(name), BigInt(`0x${seed}`));
  const z = mix(word * GAMMA + mix(base + BigInt(j + 1) * GAMMA));
  return { z, bucket: Number(z & BigInt(m - 1)), symbol: Number(z >> 48n) & (g - 1) };
}

/** A fingerprint's one cell under method lookup. */
export function cellOf(seed, cells, word) {
  const start = xxh64(littleUint64(BigInt(`0x${seed}`)), 42n);
  return Number(xxh64(littleUint64(word), start) & BigInt(cells - 1));
}

/** Under discovery: the cell of a text's prefix in hash row j. Undefined for a blank. */
export function prefixCell({ seed, m, g, max_length: most }, key, rule, j) {
  const text = cleanText(key, { ...rule, asText: true });
  if (text === BLANK) return undefined;
  const bytes = utf8(text);
  let end = Math.min(bytes.length, most);
  while (end > 0 && end < bytes.length && bytes[end] >> 6 === 2) end--;
  const padded = new Uint8Array(most + 3).fill(end === bytes.length ? 0xfe : 0xff);
  padded.set(bytes.subarray(0, end));
  const word = xxh64(padded.subarray(0, 2 + Math.floor(j / 3)), 42n);
  return hash({ seed, m: m * g, g }, "", word, j).bucket;
}

/** Round 1's y for a cell in column l. Each step multiplies l by x in GF(m). */
export function lookupSymbol({ m, g }, cell, l) {
  let y = cell % g;
  for (let bit = 1; bit < g; bit *= 2) {
    y ^= bit * parity(Math.floor(cell / g) & l);
    l = 2 * l < m ? 2 * l : (2 * l) ^ POLYNOMIALS[30 - Math.clz32(m)];
  }
  return y;
}

/** The keep threshold of ε. Every step rounds down, so it is never above the true one. */
export function keepThreshold(epsilon, g) {
  const one = 1n << 256n;
  const x = BigInt(Math.floor(epsilon * 2 ** 256)); // Scaling by a power of two is exact.
  let exp = 0n;
  for (let n = 1n, term = one; term > 0n; term = (term * x) / (one * n++)) exp += term;
  return Number(((exp - one) << 32n) / (exp + BigInt(g - 1) * one));
}

// The protocol.

const within = (n, low, high) => Number.isInteger(n) && n >= low && n <= high;
const powerOfTwo = (n, low, high) => within(n, low, high) && (n & (n - 1)) === 0;

function checkFields(object, names) {
  const found = Object.keys(object).sort().join(" ");
  check(found === names, `expected the fields ${names}, not ${found}`);
}

/** Verifies phase 1's frequent set, and gives its digest and its test of membership. */
export async function loadFrequent(frequent) {
  checkFields(frequent, "digest items k key m parent seed thresholds votes");
  const { parent, key, seed, k, m, thresholds } = frequent;
  const [items, votes] = [fromBase64(frequent.items), fromBase64(frequent.votes)];
  const digest = await sha256(
    ...[fromHex(parent, 32), fromHex(seed, 8), ...[k, m, thresholds.length].map(uint32)],
    ...[...thresholds.map(float64), uint64(BigInt(votes.length)), uint64(BigInt(items.length))],
    ...[votes, items, utf8(key)],
  );
  check(toHex(digest) === frequent.digest, "the frequent set does not fit its digest");
  const voted = votes.length === thresholds.length * k * m && items.length === 0;
  const sized = votes.length === 0 ? items.length % 8 === 0 : voted;
  check(sized && k >= 2 && powerOfTwo(m, 2, 2 ** 26), "the frequent set is malformed");
  const words = new Set();
  for (let at = 0; at < items.length; at += 8) words.add(view(items).getBigUint64(at));

  function has(word) {
    if (votes.length === 0) return words.has(word);
    const rows = Array.from({ length: k }, (_, j) => hash({ seed, m, g: 2 }, key, word, j));
    for (let table = 0; table < votes.length; table += k * m) {
      const ayes = rows.filter((row, j) => votes[table + j * m + row.bucket] === row.symbol + 1);
      if (2 * ayes.length > k) return true;
    }
    return false;
  }
  return { digest, key, has };
}

/** Verifies a published table in full, so that no key can make a report fail. */
export async function loadTable(table) {
  checkFields(table, "cells digest entries key levels scales seed spoke");
  const { cells, levels, scales, spoke } = table;
  const tables = spoke.measure === "avg" ? 2 : 1;
  const sized = powerOfTwo(cells, 1, 2 ** 20) && scales.length === tables;
  const size = 2 * cells * tables;
  check(sized && table.entries.length === 4 * Math.ceil(size / 3), "the table has the wrong size");
  const bytes = fromBase64(table.entries);
  check(bytes.length === size, "the table has the wrong size");
  const data = view(bytes);
  const entry = (index) => data.getInt16(2 * index, true);
  const rising = (level, i) => within(level, i ? levels[i - 1] + 1 : -32768, 32767);
  check(within(levels.length, 2, 64) && levels.every(rising), "the levels are malformed");
  const spanned = (value) => levels[0] <= value && value <= levels.at(-1);
  let whole = spanned(0);
  for (let index = 0; index < cells * tables; index++) whole &&= spanned(entry(index));
  check(whole, "the levels do not span the table");
  const measure = ["count", "sum", "avg"].indexOf(spoke.measure);
  const digest = await sha256(
    ...[fromHex(table.seed, 8), ...[cells, tables, levels.length].map(uint32), ...levels.map(int16)],
    ...scales.flatMap(({ step, error, jump }) => [step, error, jump].map(float64)),
    ...[bytes, fromHex(spoke.source, 32), uint64(BigInt(spoke.rows)), uint64(BigInt(spoke.reports))],
    ...[float64(spoke.epsilon), [Number(spoke.private), measure]],
    ...(spoke.bounds ?? [0, 0]).map(float64),
    ...[uint32(spoke.unit === null ? 0 : spoke.max_rows_per_user), utf8(spoke.unit ?? "")],
    ...[[0], utf8(table.key)],
  );
  check(toHex(digest) === table.digest, "the table does not fit its digest");
  const find = (lane, word) =>
    word === BLANK ? 0 : entry(lane * cells + cellOf(table.seed, cells, word));
  return { digest, key: table.key, tables, levels, find };
}

const rulesOf = ({ match = "exact" }) => (Array.isArray(match) ? match.map((x) => x[1]) : [match]);

async function loadProtocol(protocol, maxEpsilon) {
  const { epsilon, k, m, g, method, sample_rate: rate, keep_threshold: threshold } = protocol;
  check(protocol.format === "ldpjoin-protocol", "this is not a protocol");
  const lookup = method === "lookup";
  const { match = "exact", hashed = false, unicode = false, region } = protocol;
  const ruled = match !== "exact" || hashed;
  check(protocol.noise !== "holder", "holder noise is for those who hold a whole table");
  const { version, central } = protocol;
  const discovery = method === "discovery";
  check(version === (unicode || discovery || central ? 3 : lookup || ruled ? 2 : 1), `cannot read protocol version ${version}`);
  const names = "digest epsilon fold_case format frequent g k keep_threshold m method sample_rate";
  const others = `seed version${lookup ? " table" : ""}${ruled ? " hashed match" : ""}`;
  const added = `${unicode ? " region unicode" : ""}${discovery ? " max_length" : ""}${central ? " central" : ""}`;
  checkFields(protocol, `${names} ${others}${added}`.split(" ").sort().join(" "));
  const columns = unicode && Array.isArray(match) ? match : [];
  const known = rulesOf(protocol).every((x) => RULES.slice(0, unicode ? 8 : 6).includes(x));
  check(known && typeof hashed === "boolean", "bad match or hashed");
  const first = lookup && protocol.table === null;
  check(typeof epsilon === "number" && epsilon > 0 && epsilon <= 20, "epsilon is not in (0, 20]");
  check(typeof maxEpsilon === "number", "the app must set maxEpsilon");
  check(epsilon <= maxEpsilon, `epsilon ${epsilon} is above the ceiling of ${maxEpsilon}`);
  const rows = first ? k === 1 : within(k, 2, 2 ** 27);
  const shaped = rows && powerOfTwo(m, 1, 2 ** 27) && powerOfTwo(g, 2, 2 ** 16);
  check(shaped && k * m * g <= 2 ** 27, "k, m and g are not a valid shape");
  if (discovery) {
    const { max_length: most } = protocol;
    check(within(most, 1, 64) && k === 3 * (most + 2), "k does not fit max_length");
    check(!hashed && ["exact", "text"].includes(match), "discovery takes text as it is");
  }
  if (first || discovery) check(g <= m && m * g <= 2 ** 20, "m and g are not a valid shape");
  else if (lookup) check(k * g <= 2 ** 16 && m <= 256, "k, m and g are not a valid shape");
  else check(METHODS.slice(0, 3).includes(method) && (method === "auto" ? m === 1 : g === 2), "bad method");
  check(typeof protocol.fold_case === "boolean", "fold_case is not true or false");
  check(method === "plus" ? m >= 2 : protocol.frequent === null, "bad m or frequent set");
  const rated = typeof rate === "number" && rate > 0 && rate < 1;
  check(method === "plus" || lookup ? rated : rate === null, "bad sample_rate");
  const allowed = keepThreshold(epsilon, g);
  check(threshold <= allowed, "keep_threshold is above what epsilon allows");
  check(threshold === allowed && allowed >= 1, "keep_threshold is too low");
  const frequent = protocol.frequent === null ? null : await loadFrequent(protocol.frequent);
  const table = lookup && !first ? await loadTable(protocol.table) : null;
  const digest = await sha256(
    ...[float64(epsilon), ...[k, m, g].map(uint32), fromHex(protocol.seed, 8)],
    ...[[Number(protocol.fold_case), METHODS.indexOf(method)], float64(rate ?? 0)],
    ruled ? [columns.length ? 0 : RULES.indexOf(match), Number(hashed)] : [],
    unicode ? await sha256(utf8([region ?? "", ...columns.flat()].join("\0"))) : [],
    ...(central ? [float64(central.epsilon), float64(central.delta), uint64(BigInt(central.reports))] : []),
    (frequent ?? table)?.digest ?? [],
  );
  check(toHex(digest) === protocol.digest, "the protocol does not fit its digest");
  return { digest, frequent, table };
}

// The client.

const random32 = () => crypto.getRandomValues(new Uint32Array(1))[0];

/** Exactly uniform on [0, n): a draw in the last, partial run of n values is thrown away. */
function uniform(n) {
  for (;;) {
    const draw = random32();
    if (draw < 2 ** 32 - (2 ** 32 % n)) return draw % n;
  }
}

/** True with exactly this chance: compares it with a uniform real, 32 bits at a time. */
function coin(chance) {
  const [draw, scaled] = [random32(), chance * 2 ** 32];
  return draw === Math.floor(scaled) ? coin(scaled - draw) : draw < scaled;
}

const parity = (bits) => (bits === 0 ? 0 : 1 ^ parity(bits & (bits - 1)));
const byUtf8 = (a, b) => (toHex(utf8(a)) < toHex(utf8(b)) ? -1 : 1);

const storageOf = (map) => ({
  getItem: (name) => map.get(name),
  setItem: (name, text) => map.set(name, text),
  key: (index) => [...map.keys()][index],
  get length() {
    return map.size;
  },
});

/**
 * Runs `work` on a memory in IndexedDB, whose transactions exclude those of other tabs. Web Locks
 * would not do, since one tab may see another's localStorage late. That starts the memory, and gets
 * a copy.
 */
function inTransaction(local, work) {
  return new Promise((resolve, reject) => {
    const opening = indexedDB.open("ldpjoin");
    opening.onerror = () => reject(opening.error);
    opening.onupgradeneeded = () => opening.result.createObjectStore("memory");
    opening.onsuccess = () => {
      const transaction = opening.result.transaction("memory", "readwrite", { durability: "strict" });
      const store = transaction.objectStore("memory");
      const reading = store.get("items");
      reading.onsuccess = () => {
        const own = Object.entries(local).filter(([name]) => name.startsWith("ldpjoin:"));
        const items = new Map([...own, ...(reading.result ?? [])]);
        try {
          const found = work(storageOf(items));
          store.put(items, "items");
          transaction.addEventListener("complete", () => {
            resolve(found);
            items.forEach((text, name) => local.setItem(name, text));
          });
        } catch (error) {
          reject(error);
        }
      };
      transaction.onabort = () => reject(transaction.error);
      opening.result.close();
    };
  });
}

/** An error here would silence the device, and so tell the server about the value. */
function orElse(blank, work) {
  try {
    return work();
  } catch {
    return blank;
  }
}

// A period is its length's code times 2^16, plus its place since 1970. Days count from then too.
function periodAt(code, day) {
  const date = new Date(day * 864e5);
  const months = (date.getUTCFullYear() - 1970) * 12 + date.getUTCMonth();
  return (code << 16) | [0, day, Math.floor((day + 3) / 7), months][code];
}

function daysOf(period) {
  const start = (place) => [0, place, 7 * place - 3, Date.UTC(1970, place) / 864e5][period >> 16];
  return [start(period & 0xffff), start((period & 0xffff) + 1)];
}

const periodOf = (slot) => Number(slot.split(".")[1] ?? 0);

/** In whole billionths, so that ten reports at 0.1 fit in 1. */
function fits(amounts, limit) {
  const units = (x, round) => (Math.round(x * 1e9) / 1e9 === x ? Math.round : round)(x * 1e9);
  const total = amounts.reduce((sum, x) => sum + units(x, Math.ceil), 0);
  return amounts.length === 1 ? amounts[0] <= limit : total <= units(limit, Math.floor);
}

export class Client {
  #protocol; #frequent; #table; #names; #shape; #kindDigest; #rule; #options;

  /** `protocol` is the parsed protocol file. client.d.mts describes the options. */
  static async load(protocol, options = {}) {
    const { maxEpsilon, renews, keys = "key", table: role = "", parsePhone, clock = Date.now } = options;
    const { lifetimeEpsilon = renews ? Infinity : maxEpsilon, periodEpsilon = maxEpsilon } = options;
    const memory = options.memory instanceof Map ? storageOf(options.memory) : options.memory;
    protocol = structuredClone(protocol);
    const { digest, frequent, table } = await loadProtocol(protocol, maxEpsilon);
    const { k, m, g, method, keep_threshold: threshold } = protocol;
    const names = [keys].flat().sort(byUtf8);
    const named = names.every((name) => typeof name === "string" && /^\P{Cc}+$/u.test(name));
    check(named && new Set(names).size === names.length, "each join key needs a name of its own");
    const most = { auto: Infinity, paper: 2, plus: 1, lookup: 1, discovery: 1 }[method];
    check(within(names.length, 1, most), `method ${method} cannot take ${names.length} keys`);
    check(!frequent || names[0] === frequent.key, `phase 1 named its key ${frequent?.key}`);
    check(!table || names[0] === table.key, `round 1 named its key ${table?.key}`);
    check(memory?.getItem && memory.setItem, "a client needs a memory, such as localStorage");
    check(typeof lifetimeEpsilon === "number" && lifetimeEpsilon > 0, "lifetimeEpsilon is above 0");
    check(typeof periodEpsilon === "number" && periodEpsilon > 0, "periodEpsilon is above 0");
    check(LENGTHS.includes(renews), "renews is day, week or month");
    check(/^[a-z0-9_-]{0,40}$/.test(role), "table takes up to 40 lower-case letters, digits, - and _");
    const { fold_case: foldCase, match, hashed, unicode, region } = protocol;
    const phones = unicode && rulesOf(protocol).some((name) => PHONES.includes(name));
    check(!phones || typeof parsePhone === "function", "matching phones needs parsePhone");
    const answers = table ? table.tables * table.levels.length : g;
    check(keepThreshold(protocol.epsilon, answers) >= 1, "epsilon is too small");
    const shape = table ? [1, m, answers + k * g] : [frequent ? 2 * k : k, m ** names.length, g];
    check(shape[0] * shape[1] * shape[2] <= 2 ** 27, "the sketch would have more than 2^27 cells");

    const client = new Client();
    const count = new Uint8Array(21); // The measure, the bounds and the rows for one person.
    client.#kindDigest = await sha256(digest, uint32(threshold), count, utf8(names.join("\0")));
    [client.#protocol, client.#frequent] = [protocol, frequent];
    [client.#names, client.#shape, client.#table] = [names, shape, table];
    client.#options = { maxEpsilon, lifetimeEpsilon, periodEpsilon, renews, role, memory, clock };
    client.#rule = { foldCase, match, hashed, unicode, region, parsePhone };
    return client;
  }

  get kindDigest() {
    return toHex(this.#kindDigest);
  }

  /**
   * [j, l, y] for a key, or for an object of keys by name. A value that is missing, or cannot be a
   * key, sends a blank. Later calls in the period give the same report. Null if the device belongs
   * to the other phase of plus. With a browser's localStorage it gives a promise of that.
   */
  report(value) {
    const { memory } = this.#options;
    const isShared = typeof indexedDB !== "undefined" && memory === orElse(null, () => localStorage);
    return isShared ? inTransaction(memory, (own) => this.#report(value, own)) : this.#report(value, memory);
  }

  #report(value, memory) {
    const { frequent, method, sample_rate: rate } = this.#protocol;
    const [names, [rows, columns, g]] = [this.#names, this.#shape];
    const row = value?.constructor === Object ? value : { [names[0]]: value };
    const words = names.map((name) => orElse(BLANK, () => fingerprint(row[name], this.#rule, name)));
    if (method === "plus") {
      const early = this.#remembered(memory, this.#phaseName(memory), 2, Number(coin(rate)));
      if (early !== (frequent ? 0 : 1)) return null;
    }
    const drawn = this.#table ? this.#answer(words[0]) : this.#perturb(words, row[names[0]]);
    const [slot, entered, id] = this.#entered(memory, this.#cell(drawn));
    const cell = this.#remembered(memory, slot, rows * columns * g, entered);
    check(cell === entered, `ldpjoin:${slot} is damaged`);
    const report = [Math.floor(cell / (columns * g)), Math.floor(cell / g) % columns, cell % g];
    return Object.assign(report, { id, period: periodOf(slot) });
  }

  /** A report's bytes: 24 with its `id` and `period`, and 13 for one that has no id. */
  encode(report) {
    check(this.#shape.every((n, i) => within(report?.[i], 0, n - 1)), "this is not a report");
    check(report.period !== undefined, "a copy of a report has lost its id: queue the bytes instead");
    const head = concat([report.id ? 2 : 1], this.#kindDigest.subarray(0, 8), uint32(this.#cell(report)));
    return report.id ? concat(head, uint32(report.period).subarray(1), fromHex(report.id, 8)) : head;
  }

  #cell([j, l, y]) {
    return (j * this.#shape[1] + l) * this.#shape[2] + y;
  }

  #perturb(words, value) {
    const { k, m, g, seed, method, keep_threshold: threshold } = this.#protocol;
    const [j, l, y] = this.#shape.map(uniform);
    if (random32() >= threshold || words.includes(BLANK)) return [j, l, y];
    if (method === "discovery") {
      const cell = orElse(undefined, () => prefixCell(this.#protocol, value, this.#rule, j));
      return [j, l, cell === undefined ? y : lookupSymbol({ m, g }, cell, l)];
    }
    if (method === "lookup") return [j, l, lookupSymbol({ m, g }, cellOf(seed, m * g, words[0]), l)];
    const rows = words.map((word, i) => hash(this.#protocol, this.#names[i], word, j % k));
    const bucket = rows.reduce((high, row) => high * m + row.bucket, 0);
    const symbol = rows.reduce((sum, row) => sum ^ row.symbol, 0);
    const target = !this.#frequent || this.#frequent.has(words[0]) === (j >= k);
    return target ? [j, l, symbol ^ parity(bucket & l)] : [j, l, l === 0 ? 0 : y];
  }

  /** Round 2 of a lookup: the key's entry as a level, or else a report to the probe. */
  #answer(word) {
    const { epsilon, k, m, g, seed, sample_rate: rate, keep_threshold: threshold } = this.#protocol;
    const { tables, levels, find } = this.#table;
    const [l, answers] = [uniform(m), tables * levels.length];
    if (coin(rate)) {
      const [j, kept] = [uniform(k), random32() < threshold && word !== BLANK];
      const y = kept ? hash({ seed, m: 1, g }, this.#names[0], word, j).symbol : uniform(g);
      return [0, l, answers + j * g + y];
    }
    if (random32() >= keepThreshold(epsilon, answers)) return [0, l, uniform(answers)];
    const lane = uniform(tables);
    const value = find(lane, word);
    const above = levels.findIndex((level, i) => i > 0 && level >= value);
    const down = uniform(levels[above] - levels[above - 1]) < levels[above] - value;
    return [0, l, lane * levels.length + above - Number(down)];
  }

  /** The name, the cell and the id of the report that is due, once that is in the account. */
  #entered(memory, cell) {
    const { maxEpsilon, lifetimeEpsilon, periodEpsilon, renews, role, clock } = this.#options;
    const { epsilon } = this.#protocol;
    const entries = JSON.parse(memory.getItem("ldpjoin:spent") ?? "{}");
    const sound = (x) => typeof x?.[0] === "number" && x[0] > 0 && within(x[1], 0, 2 ** 27);
    const whole = entries?.constructor === Object && Object.values(entries).every(sound);
    check(whole, "ldpjoin:spent is damaged");
    // Time never goes back for a device.
    const starts = Object.keys(entries).map((name) => daysOf(periodOf(name))[0]);
    const day = Math.min(Math.max(Math.floor(clock() / 864e5), 0, ...starts), 0xffff);
    check(Number.isInteger(day), "the clock or ldpjoin:spent is damaged");
    const period = periodAt(LENGTHS.indexOf(renews), day);
    const slot = this.kindDigest + (period || role ? `.${period}.${role}` : "");
    if (slot in entries) return [slot, ...entries[slot].slice(1)];
    const names = Array.from({ length: memory.length ?? 0 }, (_, i) => memory.key(i));
    const stored = [...names, `ldpjoin:${slot}`].filter((name) => (memory.getItem(name) ?? null) !== null);
    const slots = stored.map((name) => /^ldpjoin:([0-9a-f]{64}(\.\d+\..*)?)$/.exec(name)?.[1]);
    const earlier = slots.filter((x) => x && !(x in entries) && x !== this.#phaseName(memory));
    check(!earlier.some((x) => x.includes(".")), "ldpjoin:spent is damaged");
    // A stored report with no entry is sent again, and counts at the most that it could have spent.
    if (earlier.includes(slot)) return [slot, Number(memory.getItem(`ldpjoin:${slot}`))];
    const spent = [...Object.values(entries).map(([x]) => x), ...earlier.map(() => Math.min(maxEpsilon, 20))];
    check(fits([epsilon, ...spent], lifetimeEpsilon), "this report would pass lifetimeEpsilon");
    const [start, end] = daysOf(period);
    const meets = ([first, last]) => first < end && start < last;
    const recent = Object.keys(entries).filter((x) => periodOf(x) && meets(daysOf(periodOf(x))));
    const amounts = [epsilon, ...recent.map((name) => entries[name][0])];
    check(!period || fits(amounts, periodEpsilon), "this report would pass periodEpsilon");
    const id = toHex(concat(uint32(random32() >>> 1), uint32(random32() | 1)));
    const text = JSON.stringify({ ...entries, [slot]: [epsilon, cell, id] });
    memory.setItem("ldpjoin:spent", text);
    check(memory.getItem("ldpjoin:spent") === text, "ldpjoin:spent was not kept");
    return [slot, cell, id];
  }

  /** Earlier versions of the memory hold the phase under the bare digest. */
  #phaseName(memory) {
    const first = this.#protocol.frequent?.parent ?? this.#protocol.digest;
    return (memory.getItem(`ldpjoin:${first}`) ?? null) === null ? `${first}.phase` : first;
  }

  /** The number below `bound` that was stored first under `slot`. */
  #remembered(memory, slot, bound, drawn) {
    const name = `ldpjoin:${slot}`;
    if ((memory.getItem(name) ?? null) === null) memory.setItem(name, String(drawn));
    const stored = memory.getItem(name);
    check(/^[0-9]+$/.test(stored) && Number(stored) < bound, `${name} is damaged or was not kept`);
    return Number(stored);
  }
}
