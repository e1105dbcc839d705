// The kernel removes a mount when the host replaces the file under it, as most editors do.

import { statSync } from "node:fs";
import { quote } from "../../../../core/text.ts";
import { say } from "../../../output/streams.ts";
import { attempt } from "../../../system/attempt.ts";

const POLL_MS = 100;

/** A protection that only such a mount gives. `loss` is what the command can do without it. */
export interface Cover {
  path: string;
  loss: "read" | "change";
}

/** Warns of each that is lost. Gives the function that takes a last look, and stops. */
export function watchCovers(covers: readonly Cover[]): () => void {
  const identities = new Map(covers.map((cover) => [cover, identityOf(cover.path)]));
  function look(): void {
    for (const [cover, before] of identities) {
      const now = identityOf(cover.path);
      if (now === before || now === undefined && cover.loss === "read") continue;
      identities.delete(cover);
      const what = before ? "was replaced from outside" : "has been made since the start";
      say(`warning: ${quote(cover.path)} ${what}, so the command can ${cover.loss} it until the run ends`);
    }
  }
  const timer = covers.length > 0 ? setInterval(look, POLL_MS) : undefined;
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
