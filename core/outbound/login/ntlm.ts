import { ProxyError } from "../../errors.ts";
import { decodeUtf8, fromBytes, toBytes } from "../../text.ts";
import { authenticate, NEGOTIATE, parseChallenge } from "./ntlm_messages.ts";
import { loginFor, type Scheme } from "./scheme.ts";

/** NTLM over HTTP, as MS-NTHT has it. */
export const NTLM: Scheme = {
  name: "ntlm",
  isTiedToConnection: true,
  begin(_, occasion) {
    const { name, secret } = loginFor(occasion);
    return {
      credentials: encoded(NEGOTIATE),
      hasPassword: false,
      next(challenges) {
        const token = challenges.find(({ token }) => token)?.token;
        if (!token) return undefined;
        const credentials = { username: decodeUtf8(name), password: decodeUtf8(secret) };
        const answer = authenticate(parseChallenge(decoded(token)), credentials, { service: occasion.service });
        return { credentials: encoded(answer), hasPassword: true, isLast: true };
      },
    };
  },
};

function encoded(message: Uint8Array): string {
  return `NTLM ${btoa(fromBytes(message))}`;
}

function decoded(token: string): Uint8Array {
  try {
    return toBytes(atob(token));
  } catch {
    throw new ProxyError("http_protocol_error", "its NTLM challenge is not base64");
  }
}
