// Where a PAC script comes from, on a fake clock. Here a script's text is its answer.

import { assertEquals, assertMatch, assertRejects } from "../support/assert.ts";
import { fakeClock } from "../support/clock.ts";
import { connectHead } from "../support/peer.ts";
import { test } from "../support/test.ts";
import { memoryWorld } from "../support/world.ts";

function setUp(t) {
  const [clock, world] = [fakeClock(t), memoryWorld(t)];
  const [first, second, spare] = [0, 1, 2].map(() =>
    world.origin({ serve: (peer) => peer.send("HTTP/1.1 200 OK\r\n\r\n") })
  );
  const scripts = new Set();
  world.network.loadPac = (text) => {
    if (text === "broken") return Promise.reject(new Error("SyntaxError"));
    const script = { findProxy: () => Promise.resolve(text), close: () => scripts.delete(script) };
    scripts.add(script);
    return Promise.resolve(script);
  };
  const server = { reply: undefined, heads: [] };
  const origin = world.origin({
    async serve(peer) {
      server.heads.push(await peer.head());
      const isOld = server.heads.at(-1).startsWith("GET /old");
      await peer.send(
        isOld ? "HTTP/1.1 302 Found\r\nLocation: /a.pac\r\n\r\n" : server.reply ?? "HTTP/1.1 503 No\r\n\r\n",
      );
      peer.end();
    },
  });
  const publish = (text) => server.reply = `HTTP/1.1 200 OK\r\n\r\n${text}`;
  const routeOf = async (proxy) => {
    const status = await proxy.status(connectHead("a.test:443"));
    return status === 200 ? proxy.tunnels().at(-1).upstream : status;
  };
  return { clock, world, first, second, spare, scripts, server, url: `${origin.url}/old?token=x`, publish, routeOf };
}

test("fetches a PAC script until it can be had, again every 10 minutes and at a reload, and keeps the last good one", async (t) => {
  const { clock, world, first, second, spare, scripts, url, publish, routeOf } = setUp(t);
  const [proxy, bare] = [world.proxy({ pac: url, upstream: spare.url }), world.proxy({ pac: url })];
  assertEquals([await routeOf(proxy), await routeOf(bare), world.network.lookups], [spare.url, 502, []]);
  assertMatch((await bare.records.next()).reason, /no PAC script yet; .* has the status 503$/);
  for (
    const [text, wait, upstream] of [
      [`PROXY ${first.target}`, 5000, first],
      [`PROXY ${second.target}`, 599_000, first],
      [`PROXY ${second.target}`, 1000, second],
      ["broken", 600_000, second],
      ["x".repeat(5e6), 5000, second],
      [`PROXY ${first.target}`, 5000, first],
    ]
  ) {
    publish(text);
    await clock.advance(wait);
    assertEquals([await routeOf(proxy), await routeOf(bare)], [upstream.url, upstream.url]);
  }
  publish(`PROXY ${second.target}`);
  proxy.update({});
  bare.update({ pac: undefined, upstream: spare.url });
  assertEquals([await clock.settle().then(() => routeOf(proxy)), await routeOf(bare)], [second.url, spare.url]);
  const closed = [proxy.close({ grace: 0 }), bare.close({ grace: 0 })];
  await clock.advance(5000).then(() => Promise.all(closed));
  assertEquals([scripts.size, clock.timers.size], [0, 0]);
});

test("lets decide, a user's upstream and direct rules win over a PAC script", async (t) => {
  const { world, first, second, routeOf } = setUp(t);
  world.origin({ address: "1.1.1.1", port: 443 });
  const pac = { name: "a.pac", text: `PROXY ${first.target}` };
  assertEquals(await routeOf(world.proxy({ pac, decide: () => ({ tag: "t" }) })), first.url);
  assertEquals(await routeOf(world.proxy({ pac, decide: () => ({ upstream: second.url }) })), second.url);
  assertEquals(await routeOf(world.proxy({ pac, direct: "a.test", resolve: "a.test=1.1.1.1" })), undefined);
  const proxy = world.proxy({ pac, users: { ann: { password: "x", upstream: second.url } } });
  await proxy.status(connectHead("a.test:443", `Proxy-Authorization: Basic ${btoa("ann:x")}`));
  assertEquals(proxy.tunnels()[0].upstream, second.url);
});

test("refuses a PAC script where the network cannot run one", async (t) => {
  await assertRejects(
    async () => await memoryWorld(t).proxy({ pac: "http://127.0.0.1/" }),
    /needs a network with loadPac/,
  );
});
