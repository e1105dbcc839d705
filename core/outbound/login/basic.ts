import { basicToken } from "../../http/basic.ts";
import { loginFor, type Scheme } from "./scheme.ts";

/** RFC 7617 */
export const BASIC: Scheme = {
  name: "basic",
  isTiedToConnection: false,
  begin: (_, occasion) => ({ credentials: `Basic ${basicToken(loginFor(occasion))}`, hasPassword: true, isLast: true }),
};
