import { createHash } from "node:crypto";
import { concat, utf8 } from "../../core/text.ts";

const DIGITS = "./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const OUTPUT_ORDER = [[0, 6, 12], [1, 7, 13], [2, 8, 14], [3, 9, 15], [4, 10, 5], [11]];
const NOTHING = new Uint8Array(0);

/** Apache's variant of md5-crypt, which `htpasswd` writes by default. Every oddity here is the format's. */
export function apr1(passwordText: string, saltText: string): string {
  const password = utf8(passwordText);
  const salt = utf8(saltText);
  const mixed = md5(password, salt, password);
  const lengthBits = [...password.length.toString(2)].reverse().map((bit) => bit === "1" ? 0 : password[0]);
  let digest = md5(
    password,
    utf8("$apr1$"),
    salt,
    password.map((_, index) => mixed[index % 16]),
    password.length > 0 ? Uint8Array.from(lengthBits) : NOTHING,
  );
  for (let round = 0; round < 1000; round++) {
    const [first, last] = round % 2 ? [password, digest] : [digest, password];
    digest = md5(first, round % 3 ? salt : NOTHING, round % 7 ? password : NOTHING, last);
  }
  const encoded = OUTPUT_ORDER.flatMap((group) => {
    const bits = group.reduce((value, index) => value << 8 | digest[index], 0);
    return Array.from({ length: group.length + 1 }, (_, place) => DIGITS[bits >> 6 * place & 63]);
  });
  return `$apr1$${saltText}$${encoded.join("")}`;
}

function md5(...parts: Uint8Array[]): Uint8Array {
  return createHash("md5").update(concat(parts)).digest();
}
