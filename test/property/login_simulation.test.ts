// Requests through a proxy that wants a login, under a fake clock: every scheme, every kind of answer, slow verdicts,
// reloads, and a password that is right, wrong or expires. A run depends on its seed alone.

import fc from "fast-check";
import { assert, assertEquals } from "../support/assert.ts";
import { FakeClock } from "../support/clock.ts";
import { BASIC, companyProxy, DIGEST } from "../support/company_proxy.ts";
import { connectHead, digest, noise } from "../support/peer.ts";
import { test } from "../support/test.ts";
import { memoryWorld } from "../support/world.ts";
import { LONG, runs } from "./runs.ts";

const HOUR = 3_600_000;
const OFFERS = { basic: BASIC, ntlm: "NTLM", digest: DIGEST, auto: `${DIGEST}, NTLM` };

const request = fc.record({
  site: fc.constantFrom("fine", "fine", "open", "forbidden", "blocked", "ssh"),
  method: fc.constantFrom("CONNECT", "CONNECT", "GET", "POST"),
  upstream: fc.nat(1),
  after: fc.constantFrom(0, 0, 5, 700),
});

const scenario = fc.record({
  scheme: fc.constantFrom(...Object.keys(OFFERS)),
  password: fc.constantFrom("right", "wrong", "expires"),
  manner: fc.record({
    // 407, tinyproxy's 401, or hanging up.
    refusal: fc.constantFrom(undefined, 401, ""),
    readsFirst: fc.boolean(),
    forgets: fc.boolean(),
    nonceUses: fc.constantFrom(1, 3, Infinity),
  }),
  verdictMs: fc.constantFrom(0, 30, 2000),
  bursts: fc.array(
    fc.record({
      requests: fc.array(request, { minLength: 1, maxLength: 5 }),
      reload: fc.boolean(),
      pause: fc.constantFrom(0, 900_000, HOUR),
    }),
    { minLength: 1, maxLength: 4 },
  ),
});

async function play(proxy, { site, method, upstream }, id) {
  const host = `${site}${id}.via${upstream}.test`;
  const body = noise(method === "POST" ? 300 : 0, id + 1);
  const isTunnel = method === "CONNECT" || site === "ssh";
  const client = await proxy.send(
    isTunnel
      ? connectHead(`${host}:${site === "ssh" ? 22 : 443}`)
      : `${method} http://${host}/ HTTP/1.1\r\nContent-Length: ${body.length}\r\n\r\n`,
  );
  if (!isTunnel) client.send(body);
  const status = await client.status();
  client.close();
  return { site, status, carried: isTunnel ? [] : [`${method} ${digest(body)}`] };
}

const seen = { holds: 0, laterTries: 0 };

async function simulate({ scheme, password, manner, verdictMs, bursts }) {
  const [clock, cleanUps] = [new FakeClock(), []];
  try {
    const world = memoryWorld({ defer: (cleanUp) => cleanUps.push(cleanUp) });
    const options = { offers: OFFERS[scheme], manner: { ...manner, beforeAnswer: () => clock.sleep(verdictMs) } };
    const companies = [await companyProxy(world, options), await companyProxy(world, options)];
    const proxy = world.proxy({
      upstreamAuth: scheme,
      upstreamUser: `ann:${password === "wrong" ? "wrong" : "right"}`,
      decide: ({ host }) => ({ upstream: companies[/via(\d)/.exec(host)[1]].url }),
    });
    const results = [];
    // Before a password has worked anywhere, nothing can tell it from two forbidden sites.
    const first = { requests: [{ site: "fine", method: "CONNECT", upstream: 0, after: 0 }], pause: 0 };
    let id = 0;
    for (const { requests, reload, pause } of password === "wrong" ? bursts : [first, ...bursts]) {
      if (reload) proxy.update({});
      for (const plan of requests) {
        play(proxy, plan, id++).then((result) => results.push(result));
        await clock.advance(plan.after);
      }
      await clock.advance(100_000 + pause);
      if (password === "expires") companies.forEach((company) => company.password = "new");
    }

    assertEquals(results.length, id);
    const failures = companies.flatMap(({ checks }) => checks).filter(({ isRight }) => !isRight).map(({ at }) => at)
      .sort((a, b) => a - b);
    failures.slice(2).forEach((at, index) =>
      assert(at - failures[index + 1] >= HOUR, "a third failure came within an hour")
    );
    for (const { site, status } of results) {
      if (site === "open" || site === "fine" && password === "right") assertEquals([site, status], [site, 200]);
    }
    const done = results.filter(({ status }) => status === 200).flatMap(({ carried }) => carried);
    assertEquals(companies.flatMap(({ carried }) => carried).sort(), done.sort());
    assert(world.network.sockets.every(({ state }) => state.released), "a socket is left");
    assertEquals(clock.timers.size, 0);
    seen.holds += Number(proxy.records.all.some(({ reason }) => /not sent again/.test(reason)));
    seen.laterTries += Number(failures.length > 2);
  } finally {
    for (const cleanUp of cleanUps) cleanUp();
    clock.restore();
  }
}

test("never fails a third login within an hour, and holds up no allowed site for a right password", async () => {
  await fc.assert(fc.asyncProperty(scenario, simulate), runs(300));
  assert(seen.holds > 0 && seen.laterTries > 0, "no password was ever held back, or tried again");
}, LONG);
