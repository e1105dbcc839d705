import { createHash, randomUUID } from "node:crypto";
import { usageError } from "../../core/errors.ts";
import { isSameSecret } from "../../core/http/basic.ts";
import type { TextFile } from "../../core/options/types.ts";
import { count, quote } from "../../core/text.ts";
import type { ServeOptions } from "../../mod.ts";
import { FairQueue } from "./fair_queue.ts";

const BCRYPT = /^\$2[aby]\$(?:0[4-9]|1[0-7])\$[./A-Za-z\d]{53}$/;
const APR1 = /^\$apr1\$[^$]{1,8}\$[./A-Za-z\d]{22}$/;
/** `htpasswd` takes no longer one, and apr1's cost grows with the length. */
const MAX_PASSWORD_LENGTH = 255;

/** Shared by every load of the file, as the thread that hashes is. */
const queue = new FairQueue();

/** The hash of each user. The errors repeat no hash, which in a broken file may be a password. */
export function parseHtpasswd({ name, text }: TextFile): Map<string, string> {
  const hashes = new Map<string, string>();
  for (const { 0: line, index } of text.matchAll(/^[^\S\n]*[^\s#][^\n]*/gm)) {
    const [user, hash] = line.split(":", 2).map((part) => part.trim());
    const problem = !user || hash === undefined
      ? "the line is not NAME:HASH"
      : !BCRYPT.test(hash) && !APR1.test(hash)
      ? `the password of ${quote(user)} is not a bcrypt or apr1 hash; set it again with htpasswd -B`
      : hashes.has(user) && `${quote(user)} is listed twice; keep one line`;
    if (problem) throw usageError(`${name}:${count(text.slice(0, index), /\n/g) + 1}: ${problem}`);
    hashes.set(user, hash);
  }
  return hashes;
}

/** A verified login is remembered, one for each user and as a salted digest. Equal checks under way are shared. */
export function authenticator(
  hashes: ReadonlyMap<string, string>,
  matchesHash: (password: string, hash: string) => Promise<boolean>,
): NonNullable<ServeOptions["authenticate"]> {
  const salt = randomUUID();
  const verified = new Map<string, string>();
  const checking = new Map<string, Promise<boolean>>();
  // An unknown name costs a hash too, so that timing does not tell which names exist.
  const [decoy] = hashes.values();

  return ({ username, password, client }) => {
    if (decoy === undefined || password.length > MAX_PASSWORD_LENGTH) return false;
    const digest = createHash("sha256").update(`${salt}${username}:${password}`).digest("base64");
    if (isSameSecret(digest, verified.get(username) ?? "-")) return true;
    const check = checking.get(digest) ?? queue.run(client, () => matchesHash(password, hashes.get(username) ?? decoy))
      .then((matches) => {
        if (matches && hashes.has(username)) verified.set(username, digest);
        return verified.get(username) === digest;
      }).finally(() => checking.delete(digest));
    checking.set(digest, check);
    return check;
  };
}
