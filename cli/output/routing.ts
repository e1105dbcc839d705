import { fullReason } from "../../core/errors.ts";
import type { ProxyState } from "../../core/pipeline/proxy_state.ts";
import { say } from "./streams.ts";

/** A misspelt upstream or PAC URL would otherwise show only as traffic that takes the next way. */
export function reportRouting({ upstreams, pac, config }: ProxyState): void {
  upstreams.onChange = (label, error) =>
    say(error ? `the upstream ${label} cannot be reached: ${fullReason(error)}` : `the upstream ${label} is back`);
  pac.onChange = (name, problem) => {
    const outcome = pac.isLoaded ? "; the last good script stays" : "";
    say(problem ? `the PAC script ${name} cannot be used: ${problem}${outcome}` : `the PAC script ${name} is loaded`);
  };
  if (pac.problem) pac.onChange(config.settings.pac!.name, pac.problem);
}
