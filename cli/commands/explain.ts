import { runtime } from "../../adapters/current.ts";
import { networkOf } from "../../adapters/network.ts";
import { reasonOf, usageError } from "../../core/errors.ts";
import { type Config, profileOf, wayOut } from "../../core/options/config.ts";
import { ownPorts } from "../../core/options/listening.ts";
import { AS_FLAGS, worded } from "../../core/phrase.ts";
import { requiresTls, upstreamsFor, usesPac } from "../../core/pipeline/decide.ts";
import { judge, vetAll } from "../../core/policy/policy.ts";
import { authority, isLoopbackHost, type Target } from "../../core/policy/target.ts";
import { parseAnswer } from "../../core/outbound/pac/answer.ts";
import { causeOf, Pac } from "../../core/outbound/pac/pac.ts";
import { takesNames, type Upstream } from "../../core/outbound/upstream.ts";
import { printable, quote } from "../../core/text.ts";
import { prepare } from "../../library/serve.ts";
import { print, say } from "../output/streams.ts";
import type { Args } from "../settings/args.ts";
import { loadSettings } from "../settings/load.ts";
import { targetOf } from "../settings/target.ts";

export async function explainCommand({ flags: { as, ...flags }, words, afterDashes }: Args): Promise<number> {
  const target = targetOf([...words, ...afterDashes], "underpass explain [flags] HOST:PORT");
  const { options, blame, warnings, allowListIn } = await loadSettings(flags);
  for (const warning of warnings) say(`warning: ${warning}`);
  // Nothing listens here, so who may connect does not matter.
  const closed = { ...options, allowClient: options.allowClient ?? [] };
  const { config, listening: { listen, admin } } = await blame(() => prepare(runtime, closed));
  const user = as as string | undefined;
  if (user !== undefined && !mayExist(user, config)) throw usageError(`--as: there is no user ${quote(user)}`);

  const profile = profileOf(config, user);
  const isOwnPort = ownPorts(() => admin ? [listen, admin] : [listen], runtime.isLocal);
  const byRules = judge(profile.policy, target, isOwnPort);
  const { upstreams, said }: Scripted = !byRules.refusal && usesPac(config, profile, target)
    ? await askScript(config, target)
    : { upstreams: upstreamsFor(config, profile, target) };
  const resolvesHere = !target.address &&
    (upstreams && (upstreams.length === 0 || !takesNames(upstreams[0])) || isLoopbackHost(target));
  const addresses = resolvesHere ? config.resolver.known(target.host) : undefined;
  const vetting = addresses && !byRules.refusal ? vetAll(profile.policy, { target, addresses, isOwnPort }) : undefined;
  const { rule, refusal, wouldDeny } = vetting?.verdict ?? byRules;

  const route = !upstreams ? "not known" : upstreams.map(({ label }) => label).join(", then ") ||
    `direct${vetting ? `, to ${vetting.vetted.map(({ text }) => text).join(", ")}` : ""}`;
  const lines = [
    `${refusal ? "denied" : "allowed"}  ${authority(target)}`,
    `rule:    ${rule}`,
    ...said ? [`pac:     ${said}`] : [],
    ...refusal
      ? [`reason:  ${worded(reasonOf(refusal), { ...AS_FLAGS, allowListIn })}`]
      : [`route:   ${route}`, ...notes(config, target, resolvesHere && !addresses)],
    ...wouldDeny && !refusal ? ["note:    only because of --report"] : [],
  ];
  await print(lines.map(printable).join("\n"));
  return refusal ? 1 : 0;
}

interface Scripted {
  upstreams?: readonly Upstream[];
  said?: string;
}

async function askScript(config: Config, target: Target): Promise<Scripted> {
  const { settings, resolver } = config;
  const pac = new Pac();
  pac.follow(settings.pac, wayOut(config, networkOf(runtime)), {
    lookUp(name) {
      const known = resolver.known(name.toLowerCase());
      if (!known) throw new Error(`its answer depends on a lookup of ${name}; add --resolve ${name}=ADDRESS`);
      return Promise.resolve(known.map(({ text }) => text));
    },
  });
  await pac.tried;
  if (pac.problem) {
    return { upstreams: settings.upstream, said: `${settings.pac!.name} cannot be used: ${pac.problem}` };
  }
  try {
    const answer = await pac.ask({ target }, new AbortController().signal);
    return { upstreams: parseAnswer(answer), said: answer };
  } catch (error) {
    return { said: causeOf(error) };
  }
}

function notes(config: Config, target: Target, isUnresolved: boolean): string[] {
  return [
    ...isUnresolved ? ["note:    the name was not looked up; its addresses are checked when it is dialled"] : [],
    ...requiresTls(config, target) ? ["note:    the tunnel must begin with a TLS hello for this host"] : [],
  ];
}

/** A mistyped name would silently be judged by the rules for everyone. */
function mayExist(user: string, { profiles, passwords, settings }: Config): boolean {
  return profiles.has(user) || passwords.has(user) || Boolean(settings.authenticate || settings.tlsClientCa);
}
