import type { NegotiateToken } from "../../network.ts";
import type { Scheme, Step } from "./scheme.ts";

/** RFC 4559. The system makes the tokens, and says when it has no more. */
export const NEGOTIATE: Scheme = {
  name: "negotiate",
  isTiedToConnection: true,
  isSystems: true,
  async begin(_, { network, service, signal }) {
    if (!network.negotiate) throw new Error("Negotiate needs a network with negotiate");
    return stepOf(await network.negotiate(service, { signal }), false);
  },
};

/** A first token is a Kerberos ticket or a greeting. A later one is NTLM's, which is made of the user's password. */
function stepOf(given: string | NegotiateToken, hasPassword: boolean): Step {
  const { token, next } = typeof given === "string" ? { token: given, next: undefined } : given;
  return {
    credentials: `Negotiate ${token}`,
    hasPassword,
    async next([challenge], signal) {
      const answer = challenge?.token && await next?.(challenge.token, { signal });
      return answer ? stepOf(answer, true) : undefined;
    },
  };
}
