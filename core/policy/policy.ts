import { ProxyError } from "../errors.ts";
import { option, type Phrase, phrase, TO_ALLOW_IT } from "../phrase.ts";
import { shorten } from "../text.ts";
import { type Address, isLoopback } from "./address.ts";
import { isWhollySpecial, specialKind } from "./guard.ts";
import type { RangeMap } from "./range_map.ts";
import { hasPort, type Ports, type Rule } from "./rule.ts";
import { RuleList } from "./rule_list.ts";
import { ANY_PORT, RuleSet } from "./rule_set.ts";
import { authority, isLoopbackHost, type Target } from "./target.ts";

/** The rules that apply to one user, or to everyone else. */
export interface Policy {
  readonly allow: AllowList;
  readonly deny: readonly RuleSet[];
  readonly allowPort: Ports;
  readonly allowPrivate: RangeMap<true>;
  /** Allows every port of a target that is written as loopback. A name that merely leads there stays guarded. */
  readonly allowLoopback: boolean;
  readonly report: boolean;
}

export interface AllowList {
  readonly rules: RuleSet;
  readonly isDefault: boolean;
  /** The user whose own list this is. */
  readonly owner?: string;
}

/** A decision, with the rule that made it. */
export interface Verdict {
  readonly rule: string;
  readonly refusal?: ProxyError;
  readonly wouldDeny?: true;
}

export interface Vetting {
  readonly vetted: Address[];
  readonly verdict?: Verdict;
}

/** Whether the proxy itself listens there. */
export type IsOwnPort = (address: Address, port: number) => boolean;

export function allowList(lists: readonly RuleList[] | undefined, allowPort: Ports, owner?: string): AllowList {
  return { rules: new RuleSet(lists ?? [RuleList.of([{ text: "*" }])], allowPort), isDefault: !lists, owner };
}

/** An allow rule that names a private place lifts the guard for it. */
function lifts({ range, name, scope }: Rule): boolean {
  return range ? isWhollySpecial(range) : name === "localhost" && scope !== "subdomains";
}

/** Judges a target as it is written, without looking anything up. A name's addresses are left to `vetAll`. */
export function judge(policy: Policy, target: Target, isOwnPort: IsOwnPort): Verdict {
  const verdict = judgeByRules(policy, target);
  if (verdict.refusal || !target.address) return verdict;
  return vet(policy, { target, address: target.address, isOwnPort }) ?? verdict;
}

export function judgeByRules(policy: Policy, target: Target): Verdict {
  for (const list of policy.deny) {
    const rule = list.match(target);
    if (rule) return deniedBy(rule, target);
  }
  if (policy.allowLoopback && isLoopbackHost(target)) return { rule: "allow-loopback" };
  const { rules, isDefault } = policy.allow;
  const rule = rules.match(target);
  if (rule) return { rule: isDefault ? "allow * (default)" : describe("allow", rule) };

  const isUsualPort = hasPort(policy.allowPort, target.port);
  if (isUsualPort && policy.report) return { rule: "no allow rule", wouldDeny: true };
  const message = isUsualPort
    ? about(target, "is ", "not on the allow list")
    : phrase`port ${target.port} is not allowed${{ long: ` for ${target.host}`, short: "" }}`;
  const detail = phrase`${TO_ALLOW_IT}${remedy(policy, target)}${loopbackHint(target)}`;
  return {
    rule: isUsualPort ? "no allow rule" : "allow-port",
    refusal: new ProxyError("http_request_denied", message, { detail }),
  };
}

/** Judges a name without a port, as on the first port of the rule that allows it most closely. */
export function judgeName(policy: Policy, host: string): Verdict {
  const [[port]] = policy.allow.rules.match({ host, port: ANY_PORT })?.ports ?? policy.allowPort;
  return judgeByRules(policy, { host, port });
}

/** A flag replaces its default, so the advice says how to keep what is allowed now. */
function remedy({ allow: { isDefault, owner }, allowPort }: Policy, target: Target): Phrase {
  const exact = authority(target);
  if (owner !== undefined) return phrase`add ${{ long: `"${exact}"`, short: "it" }} to allow in [users.${owner}]`;
  if (!isDefault) return [{ addRule: exact }];
  if (target.address && specialKind(target.address)) {
    return phrase`${{ addRule: exact }}, with ${option("allow")} "*" for other hosts`;
  }
  const ports = allowPort.map(([first, last]) => first === last ? first : `${first}-${last}`);
  return phrase`add ${target.port} to ${option("allowPort")}, which is now ${shorten(ports.join(), 100)}`;
}

/** Those of a name's addresses that may be dialled. If there is none, `verdict` says why. */
export function vetAll(
  policy: Policy,
  { target, addresses, isOwnPort }: { target: Target; addresses: readonly Address[]; isOwnPort: IsOwnPort },
): Vetting {
  const verdicts = addresses.map((address) => vet(policy, { target, address, isOwnPort }));
  const vetted = addresses.filter((_, index) => !verdicts[index]);
  return { vetted, verdict: vetted.length > 0 ? undefined : verdicts[0] };
}

/** Gives the refusal, or `undefined` if the address may be dialled. */
function vet(
  policy: Policy,
  { target, address, isOwnPort }: { target: Target; address: Address; isOwnPort: IsOwnPort },
): Verdict | undefined {
  for (const list of policy.deny) {
    const rule = list.matchAnyForm(address, target.port);
    if (rule) return deniedBy(rule, target);
  }
  if (isOwnPort(address, target.port)) {
    return guarded("own port", about(target, "is ", "this proxy itself"), "no flag allows that");
  }
  const kind = specialKind(address);
  if (!kind || policy.allowPrivate.find(address)) return undefined;
  if (policy.allowLoopback && isLoopbackHost(target) && isLoopback(address)) return undefined;
  const { rules } = policy.allow;
  if (rules.matchAddress(address, target.port, lifts)) return undefined;
  if (isLoopback(address) && rules.matchName(target.host, target.port, lifts)) return undefined;
  return guarded(
    kind,
    about(target, "", "does not lead to a public address"),
    phrase`${address.text} is ${kind}; ${TO_ALLOW_IT}add ${option("allowPrivate")} ${address.text}${
      loopbackHint(target)
    }`,
  );
}

function deniedBy(rule: Rule, target: Target): Verdict {
  const described = describe("deny", rule);
  return {
    rule: described,
    refusal: new ProxyError("http_request_denied", about(target, "is ", "denied by a rule"), {
      detail: phrase`${TO_ALLOW_IT}remove the rule ${described}`,
    }),
  };
}

function guarded(kind: string, message: Phrase, detail: Phrase): Verdict {
  return { rule: `guard (${kind})`, refusal: new ProxyError("destination_ip_prohibited", message, { detail }) };
}

function about(target: Target, verb: string, rest: string): Phrase {
  return [{ long: `${authority(target)} ${verb}`, short: "" }, rest];
}

/** A test suite's own server is at another port each time, so a rule for this one would not help for long. */
function loopbackHint(target: Target): Phrase {
  return isLoopbackHost(target) ? [{ hint: "allowLoopback" }] : "";
}

function describe(list: "allow" | "deny", { text, file, line }: Rule): string {
  return file ? `${list} ${text} (${file}:${line})` : `${list} ${text}`;
}
