// What a proxy's answer shows of the password that was sent with the request.

import { type Challenge, challengesIn } from "../../http/challenge.ts";
import { fieldValue, type ResponseHead } from "../../http/head.ts";
import type { Outcome } from "./account.ts";

export interface Circumstances {
  isTunnel: boolean;
  /**
   * Whether the proxy has challenged this very request. If not, it may have passed it without a look at the password.
   */
  wasChallenged: boolean;
  /** Whether the request asked the proxy not to pass it on, which is answered with 504 (RFC 9111 §5.2.1.7). */
  isOnlyIfCached: boolean;
  /** The proxy's own challenges, if it has made any. */
  offers?: readonly Challenge[];
}

/** Beside 2xx, the statuses that no proxy gives to a wrong password. A redirect may lead to a login page. */
const FROM_AN_ORIGIN = [101, 304, 404, 405];

/** A 403 shows nothing: it may come before the check or after it. Nor does a 5xx, as the checker may be what failed. */
export function outcomeOf(response: ResponseHead, circumstances: Circumstances): Outcome & { hasWorked?: boolean } {
  const { status } = response;
  const { isTunnel, wasChallenged, isOnlyIfCached } = circumstances;
  if (status === 407) return { verdict: "refused", blamesResource: true };
  if (status === 401 && (isTunnel || mayBeTheProxys(response, circumstances))) return { verdict: "refused" };
  const hasWorked = status >= 200 && status < 300 ||
    !isTunnel && (status === 401 || FROM_AN_ORIGIN.includes(status) || isOnlyIfCached && status === 504);
  return { verdict: hasWorked && wasChallenged ? "accepted" : undefined, hasWorked };
}

/**
 * tinyproxy answers a wrong password with 401. An origin's 401 has come by way of the proxy, or names another realm.
 */
function mayBeTheProxys({ fields }: ResponseHead, { offers }: Circumstances): boolean {
  if (fieldValue(fields, "via") !== undefined) return false;
  const realmOf = ({ parameters }: Challenge): string | undefined => parameters.get("realm");
  const own = offers?.map(realmOf).filter(Boolean);
  const challenges = challengesIn(fields, "www-authenticate");
  return !own || challenges.length === 0 || challenges.some((challenge) => own.includes(realmOf(challenge)));
}
