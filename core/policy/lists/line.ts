// One line of a list, in any of the forms in which lists are published.

import { usageError } from "../../errors.ts";
import { quote } from "../../text.ts";
import { addressFromBits, parseAddress, widthOf } from "../address.ts";
import { splitRules } from "../rule.ts";

export interface Line {
  /** Each in our own grammar, but not yet checked. */
  rules: string[];
  /** Set if the names were given an address that leads somewhere, which a block list would not do. */
  isRedirect?: boolean;
}

/** What a hosts file says of the machine itself. Those lines are no part of the list. */
const HOSTS_BOILERPLATE = /^(?:localhost(?:\.localdomain)?|local|broadcasthost|ip6-[a-z]+|0\.0\.0\.0)$/i;
const SINK = /^(?:0|0\.0\.0\.0|127\.[\d.]+|[0:]*:[0:]*1?)$/;
/** These leave an adblock rule one for the whole host. A proxy cannot tell a third party's request, so it blocks all. */
const WHOLE_HOST_MODIFIERS = /^(?:important|all|document|doc|third-party|3p|match-case)$/;
const NOTHING: Line = { rules: [] };

export function isComment(line: string): boolean {
  return /^(?:[#;!]|\[adblock[^\]]*\]$|$)/i.test(line);
}

/** `line` has been trimmed. */
export function readLine(line: string): Line {
  if (isComment(line)) return NOTHING;
  if (/^(?:local|address|server)=/.test(line)) return dnsmasqLine(line.replace(/\s+[#;].*/s, ""));
  const text = line.replace(/(?:[#;]|\s!).*/s, "").trimEnd();
  if (text.startsWith("||")) return adblockLine(text);
  if (text.startsWith("@@")) throw cannot(text, "is an exception, which a list here cannot have; leave it out");
  if (/^\/.*\/(?:\$.*)?$|^\^|\\\.|\$$|\(.*\|.*\)/.test(text.slice(0, 1024))) {
    throw cannot(text, "is a regular expression; write names like .ads.example");
  }

  const [first, ...rest] = text.replace(/(?<=\S) - (?=[\da-f:]+[.:])/gi, "-").split(/(?<![,\s])\s+/);
  const isSink = rest.length > 0 && SINK.test(first);
  if (isSink || rest.length > 0 && parseAddress(first.split("%")[0]) && rest.every(isBareName)) {
    const rules = rest.filter((name) => !HOSTS_BOILERPLATE.test(name));
    return { rules: rules.flatMap(splitRules), isRedirect: !isSink && rules.length > 0 };
  }
  // Words like "Not Found" would pass for names.
  if (rest.length > 0 && ![first, ...rest].every((word) => /[.:*][^\s]|^(?:\*|localhost)$/.test(word))) {
    throw cannot(text, 'has a space in it; write one rule on a line, and "#" before a comment');
  }
  return { rules: [first, ...rest].flatMap(splitRules).flatMap(expandRange) };
}

function isBareName(word: string): boolean {
  return /^[^.*][^:/,]*$/.test(word) && !/^[\d.-]+$/.test(word);
}

function adblockLine(text: string): Line {
  const [, host, modifiers] = /^\|\|([^\s^|$/]+)\^?\|?(?:\$(.*))?$/.exec(text) ?? [];
  if (!host) throw cannot(text, "has a path or a pattern, but a proxy sees only the host and port");
  const unfit = modifiers?.split(",").find((modifier) => !WHOLE_HOST_MODIFIERS.test(modifier));
  if (unfit !== undefined) {
    throw cannot(text, `has the modifier ${quote(unfit)}, so it is not a rule for the whole host`);
  }
  return { rules: [/^[*.[]|^[\d.]+(?::\d+)?$/.test(host) ? host : `.${host}`] };
}

function dnsmasqLine(text: string): Line {
  const [, kind, names, answer] = /^(\w+)=\/(.+)\/([^/]*)$/.exec(text) ?? [];
  if (!names || names === "#" || kind !== "address" && answer !== "") {
    throw cannot(text, "is a dnsmasq line that does not block a name");
  }
  return {
    rules: names.split("/").map((name) => name.replace(/^(?!\*\.)\.?/, ".")),
    isRedirect: answer !== "" && answer !== "#" && !SINK.test(answer),
  };
}

/** `first-last` becomes the fewest CIDR ranges that hold exactly those addresses. */
function expandRange(rule: string): string[] {
  const bounds = rule.length < 100 ? rule.split("-") : [];
  const [first, last] = bounds.length === 2 ? bounds.map(parseAddress) : [];
  if (!first || !last) return [rule];
  if (first.family !== last.family || first.bits > last.bits) {
    throw cannot(rule, "is not a range from a lower address to a higher");
  }
  const ranges: string[] = [];
  for (let start = first.bits; start <= last.bits;) {
    let size = 1n;
    let length = widthOf(first);
    for (; start % (2n * size) === 0n && start + 2n * size - 1n <= last.bits; size *= 2n) length--;
    ranges.push(`${addressFromBits(first.family, start)}/${length}`);
    start += size;
  }
  return ranges;
}

function cannot(text: string, problem: string): Error {
  return usageError(`${quote(text)} ${problem}`);
}
