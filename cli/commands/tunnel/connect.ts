import { Channel } from "../../../core/io/channel.ts";
import { parseOptions } from "../../../core/options/table.ts";
import type { Args } from "../../settings/args.ts";
import { CONNECT_FLAGS } from "../../settings/flags.ts";
import { targetOf } from "../../settings/target.ts";
import { carrier } from "./carry.ts";
import { standardStreams } from "./stdio.ts";

export async function connectCommand({ flags, words, afterDashes }: Args): Promise<number> {
  const target = targetOf([...words, ...afterDashes], "underpass connect [--proxy URL] HOST:PORT");
  const { carry } = await carrier(target, parseOptions(CONNECT_FLAGS, flags));
  await new Promise((resolve, reject) => carry(new Channel(standardStreams(reject))).then(resolve, reject));
  return 0;
}
