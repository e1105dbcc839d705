import { decodeUtf8, fromBytes, utf8 } from "../text.ts";
import type { Field } from "./field_line.ts";
import { fieldValue } from "./head.ts";

/** A name and a password. */
export interface Credentials {
  username: string;
  password: string;
}

/** A login to send, as byte strings: percent escapes in a URL can spell bytes that are no text. */
export interface Login {
  name: string;
  secret: string;
}

export function loginOf({ username, password }: Credentials): Login {
  return { name: fromBytes(utf8(username)), secret: fromBytes(utf8(password)) };
}

export function basicToken({ name, secret }: Login): string {
  return btoa(`${name}:${secret}`);
}

/** Reads `Proxy-Authorization` (RFC 7617), if it is there. Anything but well-formed Basic gives `null`. */
export function loginIn(fields: readonly Field[]): Credentials | null | undefined {
  const value = fieldValue(fields, "proxy-authorization");
  if (value === undefined) return undefined;
  const token = /^basic +([a-z\d+/]+={0,2})$/i.exec(value)?.[1];
  if (!token || token.length % 4 !== 0) return null;
  const pair = decodeUtf8(atob(token));
  const colon = pair.indexOf(":");
  return colon < 0 ? null : { username: pair.slice(0, colon), password: pair.slice(colon + 1) };
}

/** Takes a time that depends on the length of `given` alone. */
export function isSameSecret(given: string, expected: string): boolean {
  let difference = given.length ^ expected.length;
  for (let i = 0; i < given.length; i++) difference |= given.charCodeAt(i) ^ expected.charCodeAt(i % expected.length);
  return difference === 0;
}
