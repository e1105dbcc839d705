// A mount holds one file, and not its name. It is lost when the host replaces that file, as most editors do.

import { statSync } from "node:fs";
import { quote } from "../../../../core/text.ts";
import { say } from "../../../output/streams.ts";
import { attempt } from "../../../system/attempt.ts";

const POLL_MS = 100;

const CONSEQUENCES = {
  hidden: "the command can read it until the run ends",
  "read-only": "the command can change it until the run ends",
  socket: "the command cannot reach its server until the next run",
};

/** A path whose treatment rests on such a mount. */
export interface FragileMount {
  path: string;
  kind: keyof typeof CONSEQUENCES;
}

/** Warns of each that is lost. Gives the function that takes a last look, and stops. */
export function watchMounts(mounts: readonly FragileMount[]): () => void {
  const identities = new Map(mounts.map((mount) => [mount, identityOf(mount.path)]));
  function look(): void {
    for (const [mount, before] of identities) {
      const now = identityOf(mount.path);
      if (now === before || now === undefined && mount.kind !== "read-only") continue;
      identities.delete(mount);
      const what = before ? "was replaced from outside" : "has been made since the start";
      say(`warning: ${quote(mount.path)} ${what}, so ${CONSEQUENCES[mount.kind]}`);
    }
  }
  const timer = mounts.length > 0 ? setInterval(look, POLL_MS) : undefined;
  return () => {
    clearInterval(timer);
    look();
  };
}

/** An inode's number is soon used again, so its birth counts too. */
function identityOf(path: string): string | undefined {
  const stats = attempt(() => statSync(path));
  return stats && [stats.dev, stats.ino, stats.birthtimeMs].join();
}
