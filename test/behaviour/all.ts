import { describe } from "node:test";
import { test } from "../support/test.ts";
import { chaining } from "./chaining.ts";
import { handshake } from "./handshake.ts";
import { keptOrigins } from "./kept_origins.ts";
import { plainHttp } from "./plain_http.ts";
import { relay } from "./relay.ts";
import { replies } from "./replies.ts";
import { uploads } from "./uploads.ts";

/** What the proxy does, stated once and run in each world. */
export function behaviourIn(worldName, makeWorld) {
  for (const suite of [handshake, relay, chaining, plainHttp, uploads, replies, keptOrigins]) {
    describe(`${suite.name}, ${worldName}`, () => suite((name, body) => test(name, (t) => body(makeWorld(t)))));
  }
}
