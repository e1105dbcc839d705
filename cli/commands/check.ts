import { runtime } from "../../adapters/current.ts";
import { prepare } from "../../library/serve.ts";
import { say } from "../output/streams.ts";
import { describeLists } from "../settings/load.ts";
import type { Gathered } from "../settings/sources.ts";

export async function check(settings: Gathered): Promise<number> {
  await settings.blame(() => prepare(runtime, settings.options));
  describeLists(settings);
  say("the settings are valid");
  return 0;
}
