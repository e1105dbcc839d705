// Tells a wrong password from a forbidden target, by logging in once more where a request has worked.

import { ignore, noAnswer } from "../errors.ts";
import type { Field } from "../http/field_line.ts";
import { formatHead } from "../http/head.ts";
import { absoluteForm, hostField } from "../http/rewrite.ts";
import { Watchdog } from "../io/watchdog.ts";
import { authority, type Target } from "../policy/target.ts";
import { wholeRequest } from "./http_connect.ts";
import type { Verdict } from "./login/account.ts";
import { type LoginOptions, type Round, UpstreamLogin } from "./login/login.ts";
import { ProxyLink } from "./proxy_link.ts";
import { closingOnFailure, reach, type ReachOptions } from "./reach.ts";
import type { Upstream } from "./upstream.ts";

const TIMEOUT_MS = 10_000;

export interface CheckOptions extends Omit<ReachOptions, "signal"> {
  logins: LoginOptions;
  target: Target;
  /** Of a plain request. */
  path?: string;
  fields?: readonly Field[];
}

/** It asks for a tunnel that stays empty, or with a HEAD that the proxy is told not to pass on. */
export function checkPassword(upstream: Upstream, options: CheckOptions): Promise<Verdict> {
  const { target, path, fields = [], logins } = options;
  const [method, uri] = path === undefined
    ? ["CONNECT", authority(target)]
    : ["HEAD", absoluteForm(target, path.split("?")[0])];
  const own: Field[] = path === undefined ? [["Host", uri]] : [hostField(target), ["Cache-Control", "only-if-cached"]];
  const format = (round: Round): Uint8Array =>
    formatHead(`${method} ${uri} HTTP/1.1`, [...own, ...round.fields, ...fields]);
  const watchdog = new Watchdog();
  return watchdog.run(async (signal) => {
    const again = (): Promise<ProxyLink["channel"]> => reach(upstream, { ...options, signal });
    const link = new ProxyLink(await again(), again);
    const request = wholeRequest(link, { method, uri, format, signal });
    const login = new UpstreamLogin(upstream, request, { ...logins, isCheck: true });
    await closingOnFailure(link, signal, () => login.run()).catch(ignore);
    link.channel.close();
    return login.verdict;
  }, { ms: TIMEOUT_MS, onTimeout: noAnswer }).finally(() => watchdog.stop());
}
