import { describe } from "node:test";
import { test } from "../support/test.ts";
import { speaking } from "../support/ways_in.ts";
import { chaining } from "./chaining.ts";
import { handshake } from "./handshake.ts";
import { keptOrigins } from "./kept_origins.ts";
import { logins } from "./logins.ts";
import { plainHttp } from "./plain_http.ts";
import { relay } from "./relay.ts";
import { reloads } from "./reloads.ts";
import { replies } from "./replies.ts";
import { socks5 } from "./socks5.ts";
import { uploads } from "./uploads.ts";
import { upstreamLogins } from "./upstream_logins.ts";

/** What the proxy does, stated once and run in each world. */
export function behaviourIn(worldName, makeWorld, protocols, applies = () => true) {
  const run = (suite, name, make) =>
    describe(`${suite.name}, ${name}`, () =>
      suite((name, body) => applies(suite.name, name) && test(name, (t) => body(make(t)))));
  for (
    const suite of [
      handshake,
      logins,
      relay,
      chaining,
      upstreamLogins,
      plainHttp,
      uploads,
      replies,
      keptOrigins,
      reloads,
      socks5,
    ]
  ) {
    run(suite, worldName, makeWorld);
  }
  for (const protocol of protocols) {
    for (const suite of [logins, relay]) {
      run(suite, `${worldName}, by ${protocol}`, (t) => speaking(protocol, makeWorld(t)));
    }
  }
}
