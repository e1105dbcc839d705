import { isPath, loadRuleFile, readTextFile, RULE_FILES } from "../../adapters/files.ts";
import { badOption, phraseOf } from "../../core/errors.ts";
import { listOf } from "../../core/options/values.ts";
import type { RuleList } from "../../core/policy/rule_list.ts";
import { counted, nearest, quote } from "../../core/text.ts";
import { say } from "../output/streams.ts";
import { checkThreadCanStart, matchesHash } from "../passwords/hash_thread.ts";
import { authenticator, parseHtpasswd } from "../passwords/htpasswd.ts";
import { listsOf, sectionsOf } from "./files.ts";
import { type Asking, withPassword } from "./password_prompt.ts";
import { type Gathered, gatherSettings } from "./sources.ts";

const MAX_COMPARED = 10_000;

interface Loading {
  beforeReading?(gathered: Gathered): void;
  /** Rule files that are not to be read again, by path. */
  kept?: ReadonlyMap<string, RuleList>;
  /** For an upstream's password. */
  asking?: Asking;
}

/** Everything that the flags, the environment and the files they name say, as the library's options. */
export async function loadSettings(
  flags: Record<string, unknown>,
  { beforeReading, kept = new Map(), asking = "not needed" }: Loading = {},
): Promise<Gathered> {
  const gathered = await gatherSettings(flags);
  beforeReading?.(gathered);
  const { htpasswd, options, blame } = gathered;
  // Many users may share one list.
  const read = new Map(kept);
  // The library would read these all at once, and hold every tunnel meanwhile.
  for (const section of sectionsOf(options)) {
    for (const name of RULE_FILES.filter((name) => section[name] !== undefined)) {
      const files = listOf(section[name]);
      for (const file of files.filter(isPath)) {
        read.set(
          file,
          read.get(file) ?? await blame(() => loadList(name, file)),
        );
      }
      section[name] = files.map((file) => isPath(file) ? read.get(file) : file);
    }
  }
  options.authenticate = htpasswd === undefined ? undefined : await blame(() => {
    const hashes = parseHtpasswd(readTextFile(htpasswd));
    checkThreadCanStart();
    warnOfStrayUsers(options, { file: htpasswd, names: [...hashes.keys()] });
    return authenticator(hashes, matchesHash);
  });
  options.upstreamUser = await blame(() => withPassword(options.upstreamUser, asking));
  return gathered;
}

/** A slip in a section's name would leave the real user without that section's rules. */
function warnOfStrayUsers(
  { users = {}, user = [] }: Gathered["options"],
  known: { file: string; names: string[] },
): void {
  const names = [...known.names, ...listOf(user).map((login) => String(login).split(":")[0])];
  for (const [name, { password }] of Object.entries(users)) {
    if (password !== undefined || names.includes(name)) continue;
    const meant = nearest(name, names.slice(0, MAX_COMPARED));
    say(
      `warning: [users.${name}] applies to nobody, as ${known.file} has no such user${
        meant ? `; did you mean ${quote(meant)}?` : ""
      }`,
    );
  }
}

function loadList(option: string, path: string): Promise<RuleList> {
  return loadRuleFile(path).catch((error) => {
    throw badOption(option, phraseOf(error), error);
  });
}

/** Says how many rules each file has, and warns where less may be denied than was meant. */
export function describeLists(settings: Gathered, { onlyIfOdd = false } = {}): void {
  for (const warning of settings.warnings) say(`warning: ${warning}`);
  for (const name of RULE_FILES) {
    for (const { file, size, notes, doubts } of new Set(listsOf(settings, name))) {
      if (!onlyIfOdd || notes.length > 0) {
        say([`${file}: ${counted(size, "rule")}`, ...notes].join("; "));
      }
      if (name === "denyFile") {
        for (const doubt of doubts) say(`warning: ${file} may block less than you meant: ${doubt}`);
      }
    }
  }
}
