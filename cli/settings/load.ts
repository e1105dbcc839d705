import { readTextFile } from "../../adapters/files.ts";
import { checkThreadCanStart, matchesHash } from "../passwords/hash_thread.ts";
import { authenticator, parseHtpasswd } from "../passwords/htpasswd.ts";
import { type Gathered, gatherSettings } from "./sources.ts";

/** Everything that the flags, the environment and the files they name say, as the library's options. */
export async function loadSettings(flags: Record<string, unknown>): Promise<Gathered> {
  const gathered = await gatherSettings(flags);
  const { htpasswd, options, blame } = gathered;
  options.authenticate = htpasswd === undefined ? undefined : await blame(() => {
    const hashes = parseHtpasswd(readTextFile(htpasswd));
    checkThreadCanStart();
    return authenticator(hashes, matchesHash);
  });
  return gathered;
}
