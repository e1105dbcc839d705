import { couldNotConnect, noAnswer, ProxyError, withFindings } from "../errors.ts";
import type { Address } from "../policy/address.ts";
import { vetAll, type Vetting } from "../policy/policy.ts";
import { authority, type Target } from "../policy/target.ts";
import { asIpv4 } from "../outbound/hop.ts";
import type { Origin } from "../outbound/origin.ts";
import { type Dialled, race } from "../outbound/race.ts";
import type { Answer } from "../outbound/resolver.ts";
import type { Route } from "./decide.ts";
import type { Context } from "./proxy_state.ts";

export async function dialDirect(context: Context, target: Target, route: Route): Promise<Origin> {
  const { config, state: { network }, watchdog } = context;
  const { localAddress, dialItself } = route;
  const startedAt = performance.now();
  // An address as the target was vetted with the rules.
  const answer = target.address ? { addresses: [target.address] } : await resolveAndVet(context, target, route);
  try {
    const { channel, address, oversee } = await watchdog.run(
      (signal) => race(answer, { network, port: target.port, localAddress, signal, dialItself }),
      { ms: config.settings.connectTimeout, onTimeout: noAnswer, discard: closeDialled },
    );
    return { channel, address: address.text, oversee, connectMs: performance.now() - startedAt };
  } catch (error) {
    throw watchdog.isCancelled ? error : couldNotConnect(authority(target), error);
  }
}

async function resolveAndVet(context: Context, target: Target, { policy, lookUp }: Route): Promise<Answer> {
  const { config: { resolver, settings }, state: { isOwnPort }, watchdog } = context;
  const vet = (addresses: readonly Address[]): Vetting => vetAll(policy, { target, addresses, isOwnPort });
  const known = lookUp ? undefined : resolver.known(target.host);
  const { addresses, late }: Answer = known ? { addresses: known } : await watchdog.run(async (signal) => {
    const { addresses, late } =
      await (lookUp?.(target.host, { resolver, signal }) ?? resolver.lookUp(target.host, signal));
    // A refusal is final only when the other family has answered too.
    return late && vet(addresses).verdict ? { addresses: [...addresses, ...await late] } : { addresses, late };
  }, { ms: settings.connectTimeout, onTimeout: () => lookupTooSlow(target) });
  const { vetted, verdict } = vet(addresses);
  if (verdict) throw withFindings(verdict.refusal, { rule: verdict.rule, wouldDeny: undefined });
  return { addresses: vetted, late: late?.then((more) => vet(more).vetted) };
}

/** `target` as an address, for an upstream that is not to look the name up itself. */
export async function vettedAddress(context: Context, target: Target, route: Route): Promise<Target> {
  if (target.address) return target;
  const [address] = (await resolveAndVet(context, target, route)).addresses;
  return { host: address.text, address, port: target.port };
}

export async function vettedIpv4(context: Context, target: Target, route: Route): Promise<Target> {
  const answer = target.address ? { addresses: [target.address] } : await resolveAndVet(context, target, route);
  return context.watchdog.wait(
    asIpv4(target, answer),
    context.config.settings.connectTimeout,
    () => lookupTooSlow(target),
  );
}

function lookupTooSlow({ host }: Target): ProxyError {
  return new ProxyError("dns_timeout", `looking up ${host} took too long`);
}

function closeDialled({ channel }: Dialled): void {
  channel.close();
}
