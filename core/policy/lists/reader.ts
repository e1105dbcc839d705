import { messageOf, usageError } from "../../errors.ts";
import { NOT_TEXT, quote } from "../../text.ts";
import { parseRule, type Rule } from "../rule.ts";
import { RuleList } from "../rule_list.ts";
import { parseHost } from "../target.ts";
import { isComment, readLine } from "./line.ts";
import { plainRule } from "./plain_line.ts";

const MAX_LINE_LENGTH = 2 ** 22;
const LINES_SHOWN = 10;
/** Beyond this, the file is no list, and reading on would only take time. */
const MAX_PROBLEMS = 1000;
/** Written as a name and nothing else, with or without a port. Digits and dots alone are a slip in an address. */
const LIKE_A_NAME = /^(?![\d.-]*(?::|$))(?:\*\.)?[^\s*/:\\^$|<>"{}()[\]=@]+(?::\d{1,4})?$/;
const HIDES_AN_ELEMENT = /^[^\s#]+#[@?$%]*#/;

const SIGNS: [RegExp, string][] = [
  [/^<|^\d{3}:? \w|^(?:not found|forbidden|access denied)/i, "a web page or an error message, so check the download"],
  [/^[{"]|^\[\s*(?:[{"]|$)/, "JSON"],
  [/^(?:@@|\|)|##/, "an adblock list for browsers; look for its edition for DNS or hosts"],
  [/^\$(?:TTL|ORIGIN)|\s(?:CNAME|SOA)\s|^(?:local-zone|server):/, "a DNS zone or a resolver's config"],
  [/^\^|\\\.|\$$|^\/.*\/$/, "a list of regular expressions"],
  [/:\/\/[^/]+\/./, "a list of URLs with paths"],
];

interface Problem {
  line: number;
  text: string;
  message: string;
}

/** Reads a list that is given in pieces of any size. */
export class ListReader {
  readonly #name: string;
  readonly #list: RuleList;
  #partial = "";
  #line = 0;
  #isAdblock = false;
  #subdomainRules = 0;
  readonly #problems: Problem[] = [];
  /** Without other signs of adblock, `a.example##x` is a name and a comment. */
  readonly #elementRules: Problem[] = [];
  readonly #skipped = { count: 0, first: 0 };
  readonly #redirects = { count: 0, first: 0 };

  constructor(name: string) {
    this.#name = name;
    this.#list = new RuleList(name);
  }

  push(text: string): void {
    // A CR at the end may be half a line end.
    const joined = this.#partial + text;
    const lines = joined.split(joined.includes("\r") ? /\r\n|\r(?!$)|\n/ : "\n");
    this.#partial = lines.pop()!;
    for (const line of lines) this.#read(line);
    if (this.#partial.length > MAX_LINE_LENGTH) throw this.#error(this.#line + 1, "the line is longer than 4 MiB");
  }

  /** In steps, between which the caller may let other work run. */
  *finish(): Generator<void, RuleList> {
    this.#read(this.#partial);
    if (this.#isAdblock) this.#problems.push(...this.#elementRules);
    if (this.#problems.length > 0) throw this.#refusal();
    const list = this.#list;
    const { count, first } = this.#skipped;
    if (count > list.size) {
      throw this.#error(first, "most of the file is no name that a request could have, so it is no list");
    }
    if (count > 0) list.notes.push(`skipped ${count} that no request could have, the first on line ${first}`);
    if (list.size === 0) list.doubts.push("it has no rule");
    else if (this.#subdomainRules === list.size) {
      list.doubts.push('"*.name" does not cover the name itself; for both, write ".name"');
    }
    if (this.#redirects.count > 0) {
      list.doubts.push(
        `line ${this.#redirects.first} is read as a hosts line, so its names are denied and its address is not`,
      );
    }
    yield* list.finish();
    return list;
  }

  #read(written: string): void {
    const number = ++this.#line;
    const plain = plainRule(written);
    if (plain) {
      this.#isAdblock ||= written[0] === "|";
      return this.#add(plain);
    }
    if (written.length > MAX_LINE_LENGTH) throw this.#error(number, "the line is longer than 4 MiB");
    const text = written.trim();
    // A code page cannot be told from another, so it is not guessed. In a comment it does no harm.
    if (text.includes("\0") || text.includes("\ufffd") && !isComment(text) && /^[^#;]*\ufffd/.test(text)) {
      throw this.#error(number, NOT_TEXT);
    }
    this.#isAdblock ||= /^(?:\|\||\[adblock|! )/i.test(text);
    if (this.#elementRules.length < MAX_PROBLEMS && HIDES_AN_ELEMENT.test(text) && !isComment(text)) {
      this.#elementRules.push({
        line: number,
        text,
        message: `${quote(text)} hides a part of a page, which a proxy cannot do`,
      });
    }
    for (const rule of this.#rulesIn(text)) this.#add(rule);
  }

  #rulesIn(text: string): Rule[] {
    try {
      const { rules, isRedirect } = readLine(text);
      if (isRedirect) this.#count(this.#redirects);
      return rules.flatMap((rule) => this.#parseOrSkip(rule));
    } catch (error) {
      if (this.#problems.push({ line: this.#line, text, message: messageOf(error) }) === MAX_PROBLEMS) {
        throw this.#refusal();
      }
      return [];
    }
  }

  #parseOrSkip(text: string): Rule[] {
    if (!LIKE_A_NAME.test(text) || isName(text)) return [parseRule(text)];
    this.#count(this.#skipped);
    return [];
  }

  #add(rule: Rule): void {
    if (rule.scope === "subdomains") this.#subdomainRules++;
    try {
      this.#list.add(rule, this.#line);
    } catch (error) {
      throw this.#error(this.#line, messageOf(error));
    }
  }

  #count(tally: { count: number; first: number }): void {
    tally.count++;
    tally.first ||= this.#line;
  }

  #refusal(): Error {
    const [first, ...others] = this.#problems.sort((a, b) => a.line - b.line);
    const kind = SIGNS.find(([sign]) => sign.test(first.text.slice(0, 1024)))?.[1];
    const shown = others.slice(0, LINES_SHOWN - 1).map(({ line }) => line).join(", ");
    const more = others.length >= LINES_SHOWN ? " and more" : "";
    const parts = [first.message, kind && `the file seems to be ${kind}`, shown && `see also line ${shown}${more}`];
    return this.#error(first.line, parts.filter(Boolean).join("; "));
  }

  #error(line: number, message: string): Error {
    return usageError([{ place: `${this.#name}:${line}` }, `: ${message}`]);
  }
}

function isName(rule: string): boolean {
  return parseHost(rule.replace(/^\*?\.|:\d+$/g, "")) !== undefined;
}

export function parseRuleFile({ name, text }: { name: string; text: string }): RuleList {
  const reader = new ListReader(name);
  for (let start = 0; start < text.length; start += 2 ** 16) reader.push(text.slice(start, start + 2 ** 16));
  return toEnd(reader.finish());
}

/** Runs all the steps at once. */
export function toEnd<Result>(steps: Generator<void, Result>): Result {
  while (true) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}
