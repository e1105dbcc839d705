// `revokeOnReload`: an open request is judged again by the settings that have replaced its own.

import { ignore, ProxyError, withContext, withFindings } from "../errors.ts";
import { Watchdog } from "../io/watchdog.ts";
import { profileOf } from "../options/config.ts";
import { parseAddress } from "../policy/address.ts";
import { judge, type Verdict, vetAll } from "../policy/policy.ts";
import { checkAgain } from "./identify.ts";
import type { LogEntry } from "./log_entry.ts";
import type { ProxyState } from "./proxy_state.ts";
import type { Request } from "./request.ts";

/** The rules are applied at once. A login may take a hook's time, and a hook that fails revokes nothing. */
export function revokeIfRefused(state: ProxyState, entry: LogEntry): void {
  const request = entry.incoming as Request;
  const revoke = (refusal: ProxyError, rule: string): void =>
    request.watchdog.cancel(withFindings(withContext("it was revoked by a reload", refusal), { rule }));
  const { refusal, rule } = verdictOn(state, entry);
  if (refusal) return revoke(refusal, rule);
  state.rechecked = state.rechecked.then(async () => {
    if (request.watchdog.isCancelled) return;
    const watchdog = new Watchdog();
    await checkAgain({ state, config: state.config, watchdog }, request).catch((error) => {
      if (error instanceof ProxyError && error.status < 500) revoke(error, error.found?.rule ?? "login");
    });
    watchdog.stop();
  }).catch(ignore);
}

function verdictOn({ config, isOwnPort }: ProxyState, { incoming, user, origin }: LogEntry): Verdict {
  // A sandbox's own server needs no rule.
  if (!origin!.address && !origin!.upstream) return { rule: "" };
  const [{ policy }, target] = [profileOf(config, user), incoming.target!];
  const verdict = judge(policy, target, isOwnPort);
  const dialled = origin!.address && parseAddress(origin!.address);
  return !verdict.refusal && dialled && vetAll(policy, { target, addresses: [dialled], isOwnPort }).verdict || verdict;
}
