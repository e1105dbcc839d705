// An upload that has to be sent again, through a proxy that reads all of it before each challenge.

import { assertEquals, assertMatch } from "../support/assert.ts";
import { companyProxy, DIGEST } from "../support/company_proxy.ts";
import { digest, noise } from "../support/peer.ts";
import { eventually, test } from "../support/test.ts";
import { memoryWorld } from "../support/world.ts";

const IN_MEMORY = 4 * 2 ** 20;
const BODY = noise(IN_MEMORY + 600_000);

async function upload(world, { site = "a", bytes = BODY } = {}) {
  const company = await companyProxy(world, { offers: DIGEST, manner: { readsFirst: true } });
  const proxy = world.proxy({ upstream: company.as("ann:right"), upstreamAuth: "auto" });
  const client = await proxy.send(`PUT http://${site}.test/ HTTP/1.1\r\nContent-Length: ${BODY.length}\r\n\r\n`);
  await client.send(bytes);
  return { client, company, proxy };
}

test("sends an upload again whole from buffers that are reused, also if its last chunk found no room", async (t) => {
  for (const spoolRoom of [600_000, 599_999]) {
    const world = memoryWorld(t, { reuse: true, capacity: 2 ** 16 });
    world.network.spoolRoom = spoolRoom;
    const { client, company, proxy } = await upload(world);
    assertEquals([await client.status(), company.carried], [200, [`PUT ${digest(BODY)}`]]);
    assertEquals([(await proxy.records.next()).bytesUp, world.network.spools.size], [BODY.length, 0]);
  }
});

test("fails an upload that overfills the spool only if it is challenged, and names the cause", async (t) => {
  const world = memoryWorld(t);
  world.network.spoolRoom = 100_000;
  const [challenged, free] = await Promise.all([upload(world), upload(world, { site: "open" })]);
  assertEquals([await challenged.client.status(), challenged.company.carried], [502, []]);
  assertMatch((await challenged.proxy.records.next()).reason, /not held to send again .the disk is full/);
  assertEquals([await free.client.status(), free.company.carried], [200, [`PUT ${digest(BODY)}`]]);
  assertEquals(world.network.spools.size, 0);
});

test("closes the spool when the response begins, or if that is early, when all has been sent", async (t) => {
  for (const early of [0, 1]) {
    const world = memoryWorld(t);
    const office = world.origin();
    const proxy = world.proxy({ upstream: office.url, upstreamUser: "ann:right", upstreamAuth: "auto" });
    const client = await proxy.send(`PUT http://a.test/ HTTP/1.1\r\nContent-Length: ${BODY.length}\r\n\r\n`);
    client.send(BODY.subarray(0, BODY.length - early));
    const server = await office.next();
    await server.head().then(() => server.bytes(BODY.length - early));
    assertEquals(world.network.spools.size, 1);
    server.send("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n");
    assertEquals(await client.status(), 200);
    if (early) client.send(BODY.subarray(-1));
    await eventually(() => world.network.spools.size === 0);
    assertEquals(proxy.records.all, []);
  }
});

test("closes the spool of a client that leaves in the middle of its upload", async (t) => {
  const world = memoryWorld(t);
  const { client, company, proxy } = await upload(world, { bytes: BODY.subarray(0, -1) });
  await eventually(() => world.network.spools.size === 1);
  client.reset();
  await proxy.records.next();
  assertEquals([world.network.spools.size, company.carried], [0, []]);
});
