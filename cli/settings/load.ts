import { isPath, loadRuleFile, readTextFile, RULE_FILES } from "../../adapters/files.ts";
import { messageOf, usageError } from "../../core/errors.ts";
import { listOf } from "../../core/options/values.ts";
import { RuleList } from "../../core/policy/rule_list.ts";
import { counted } from "../../core/text.ts";
import { say } from "../output/streams.ts";
import { checkThreadCanStart, matchesHash } from "../passwords/hash_thread.ts";
import { authenticator, parseHtpasswd } from "../passwords/htpasswd.ts";
import { type Gathered, gatherSettings } from "./sources.ts";

/** Everything that the flags, the environment and the files they name say, as the library's options. */
export async function loadSettings(
  flags: Record<string, unknown>,
  beforeReading?: (gathered: Gathered) => void,
): Promise<Gathered> {
  const gathered = await gatherSettings(flags);
  beforeReading?.(gathered);
  const { htpasswd, options, blame } = gathered;
  // The library would read these all at once, and hold every tunnel meanwhile.
  for (const name of RULE_FILES.filter((name) => options[name] !== undefined)) {
    const lists: unknown[] = [];
    for (const file of listOf(options[name])) lists.push(isPath(file) ? await blame(() => loadList(name, file)) : file);
    Object.assign(options, { [name]: lists });
  }
  options.authenticate = htpasswd === undefined ? undefined : await blame(() => {
    const hashes = parseHtpasswd(readTextFile(htpasswd));
    checkThreadCanStart();
    return authenticator(hashes, matchesHash);
  });
  return gathered;
}

function loadList(option: string, path: string): Promise<RuleList> {
  return loadRuleFile(path).catch((error) => {
    throw usageError(`\`${option}\`: ${messageOf(error)}`, error);
  });
}

/** Says how many rules each file has, and warns of a deny file that may block less than was meant. */
export function describeLists({ options }: Gathered, { onlyIfOdd = false } = {}): void {
  for (const name of RULE_FILES) {
    const lists = listOf(options[name] ?? []).filter((list) => list instanceof RuleList);
    for (const { file, size, notes, doubts } of lists) {
      if (!onlyIfOdd || notes.length > 0) {
        say([`${file}: ${counted(size, "rule")}`, ...notes].join("; "));
      }
      if (name === "denyFile") {
        for (const doubt of doubts) say(`warning: ${file} may block less than you meant: ${doubt}`);
      }
    }
  }
}
