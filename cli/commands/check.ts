import { runtime } from "../../adapters/current.ts";
import { networkOf } from "../../adapters/network.ts";
import { Engine } from "../../core/server/engine.ts";
import { checkPacFile } from "../../library/optional.ts";
import { prepare } from "../../library/serve.ts";
import { say } from "../output/streams.ts";
import { describeLists } from "../settings/load.ts";
import type { Gathered } from "../settings/sources.ts";

export async function check(settings: Gathered): Promise<number> {
  const { config } = await settings.blame(() => prepare(runtime, settings.options));
  const { pac } = config.settings;
  if (pac && "text" in pac) await settings.blame(() => checkPacFile(new Engine(config, networkOf(runtime))));
  describeLists(settings);
  say("the settings are valid");
  return 0;
}
