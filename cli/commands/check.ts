import { runtime } from "../../adapters/current.ts";
import { prepare } from "../../library/serve.ts";
import { say } from "../output/streams.ts";
import type { Gathered } from "../settings/sources.ts";

export async function check({ options, blame }: Gathered): Promise<number> {
  await blame(() => prepare(runtime, options));
  say("the settings are valid");
  return 0;
}
