import { remember } from "../bounded.ts";
import { usageError } from "../errors.ts";
import { decodeUtf8, fromBytes, utf8 } from "../text.ts";
import { type Address, widthOf } from "./address.ts";
import { parseRule, type Rule } from "./rule.ts";

const MAX_RULES = 8_000_000;
/** Rules are kept in pages, so that a long list is never copied as it grows. */
const PAGE_RULES = 4096;
/** The numbers that are kept for each rule. `next` is the following rule with the same bucket, plus one. */
const HASH = 0, LINE = 1, TEXT_END = 2, NEXT = 3, NUMBERS = 4;
const PAGES_PER_STEP = 16;
const BUCKETS_PER_STEP = 2 ** 16;
const MAX_PARSED_RULES = 256;

interface Page {
  numbers: Uint32Array;
  text: Uint8Array;
}

/**
 * The rules of one file or option. Millions of objects would take ten times the memory and stall the collector, so only
 * each rule's text, line and hash are kept, and a rule is parsed again when its hash is asked for.
 */
export class RuleList {
  readonly file?: string;
  /** What whoever wrote the file should know of it. */
  readonly notes: string[] = [];
  /** Why, as a deny list, it may block less than was meant. */
  readonly doubts: string[] = [];
  /** Longest first. */
  readonly prefixLengths: Record<4 | 6, number[]> = { 4: [], 6: [] };
  size = 0;
  readonly #pages: Page[] = [];
  /** The rules that were last asked for, by their numbers. */
  readonly #asked = new Map<number, Rule>();
  /** The page that is being filled. */
  #open: Page = { numbers: new Uint32Array(NUMBERS), text: new Uint8Array(0) };
  #openRules = 0;
  #openBytes = 0;
  #buckets = new Uint32Array(1);

  constructor(file?: string) {
    this.file = file;
  }

  static of(rules: Iterable<Rule>): RuleList {
    const list = new RuleList();
    for (const rule of rules) list.add(rule);
    for (const _ of list.finish());
    return list;
  }

  add({ text, name, range }: Rule, line = 0): void {
    if (++this.size > MAX_RULES) throw usageError(`there are more than ${MAX_RULES} rules; split the list`);
    const lengths = range && this.prefixLengths[range.address.family];
    if (lengths && !lengths.includes(range.prefixLength)) lengths.push(range.prefixLength);
    this.#append(text, range ? hashOfRange(range.address, range.prefixLength) : hashOfName(name ?? "", 0), line);
    if (this.#openRules === PAGE_RULES) this.#closePage();
  }

  #append(rule: string, hash: number, line: number): void {
    const open = this.#open;
    const at = this.#openRules++ * NUMBERS;
    // A character takes three bytes at most.
    const room = this.#openBytes + 3 * rule.length;
    if (at === open.numbers.length) open.numbers = grown(open.numbers, new Uint32Array(2 * at));
    if (room > open.text.length) open.text = grown(open.text, new Uint8Array(2 * room));
    this.#openBytes = writeUtf8(rule, open.text, this.#openBytes);
    open.numbers[at + HASH] = hash;
    open.numbers[at + LINE] = line;
    open.numbers[at + TEXT_END] = this.#openBytes;
  }

  #closePage(): void {
    const { numbers, text } = this.#open;
    this.#pages.push({ numbers: numbers.slice(0, this.#openRules * NUMBERS), text: text.slice(0, this.#openBytes) });
    this.#openRules = this.#openBytes = 0;
  }

  /** Builds the index, in steps between which the caller may let other work run. */
  *finish(): Generator<void, void> {
    this.#closePage();
    for (const lengths of Object.values(this.prefixLengths)) lengths.sort((a, b) => b - a);
    const buckets = new Uint32Array(2 ** Math.ceil(Math.log2(this.size + 1)));
    // The first write to fresh memory is slow, and the scattered ones below would all fall into one step.
    for (let at = 0; at < buckets.length; at += BUCKETS_PER_STEP) yield void buckets.fill(0, at, at + BUCKETS_PER_STEP);
    // Backwards, so that of two rules with one key, the earlier is found first.
    for (let page = this.#pages.length - 1; page >= 0; page--) {
      const { numbers } = this.#pages[page];
      for (let at = numbers.length - NUMBERS; at >= 0; at -= NUMBERS) {
        const bucket = numbers[at + HASH] & buckets.length - 1;
        numbers[at + NEXT] = buckets[bucket];
        buckets[bucket] = page * PAGE_RULES + at / NUMBERS + 1;
      }
      if (page % PAGES_PER_STEP === 1) yield;
    }
    this.#buckets = buckets;
  }

  /** The first rule with this hash that `accept` agrees to. Two keys may share a hash, so it has to compare them. */
  find(hash: number, accept: (rule: Rule) => boolean): Rule | undefined {
    for (let next = this.#buckets[hash & this.#buckets.length - 1]; next > 0;) {
      const page = this.#pages[Math.floor((next - 1) / PAGE_RULES)];
      const at = (next - 1) % PAGE_RULES * NUMBERS;
      const rule = page.numbers[at + HASH] === hash ? this.#asked.get(next) ?? this.#ask(next, page, at) : undefined;
      if (rule && accept(rule)) return rule;
      next = page.numbers[at + NEXT];
    }
    return undefined;
  }

  #ask(number: number, page: Page, at: number): Rule {
    const rule = this.#ruleAt(page, at);
    remember(this.#asked, MAX_PARSED_RULES, number, rule);
    return rule;
  }

  *[Symbol.iterator](): Iterator<Rule> {
    for (const page of this.#pages) {
      for (let at = 0; at < page.numbers.length; at += NUMBERS) yield this.#ruleAt(page, at);
    }
  }

  #ruleAt({ numbers, text }: Page, at: number): Rule {
    const bytes = text.subarray(at === 0 ? 0 : numbers[at - NUMBERS + TEXT_END], numbers[at + TEXT_END]);
    const rule = parseRule(decodeUtf8(fromBytes(bytes)));
    return this.file === undefined ? rule : { ...rule, file: this.file, line: numbers[at + LINE] };
  }
}

function grown<Numbers extends Uint8Array | Uint32Array>(from: Numbers, to: Numbers): Numbers {
  to.set(from);
  return to;
}

/** Gives the offset behind what it wrote. Nearly every rule is ASCII, for which an encoder is much slower than a loop. */
function writeUtf8(text: string, bytes: Uint8Array, offset: number): number {
  let highest = 0;
  for (let i = 0; i < text.length; i++) highest |= bytes[offset + i] = text.charCodeAt(i);
  if (highest < 0x80) return offset + text.length;
  const encoded = utf8(text);
  bytes.set(encoded, offset);
  return offset + encoded.length;
}

/** FNV-1a of the name from `start` on. */
export function hashOfName(name: string, start: number): number {
  let hash = 0x811c9dc5;
  for (let i = start; i < name.length; i++) hash = Math.imul(hash ^ name.charCodeAt(i), 0x01000193);
  return (hash ^ hash >>> 15) >>> 0;
}

export function hashOfRange(address: Address, prefixLength: number): number {
  if (address.family === 6) return hashOfName(prefixOf(address, prefixLength).toString(32), 0);
  const mixed = Math.imul(
    Number(address.bits) >>> 32 - prefixLength & (prefixLength && -1) ^ prefixLength << 26,
    0x9e3779b1,
  );
  return (mixed ^ mixed >>> 15) >>> 0;
}

export function prefixOf(address: Address, prefixLength: number): bigint {
  return address.bits >> BigInt(widthOf(address) - prefixLength);
}
