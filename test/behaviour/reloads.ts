import { assertEquals, assertMatch } from "../support/assert.ts";
import { basic, connectHead } from "../support/peer.ts";
import { Events, pick } from "../support/test.ts";

async function assertCarries([client, server]) {
  await client.send("on");
  assertEquals(await server.text(2), "on");
}

export function reloads(test) {
  test("with revokeOnReload, resets the tunnels that the new rules refuse, and no others", async (world) => {
    const [kept, cut] = [await world.origin(), await world.origin()];
    const proxy = await world.proxy({ resolve: "cut.test=127.0.0.1" });
    const [going, ending] = [await proxy.tunnel(kept), await proxy.tunnel({ ...cut, target: `cut.test:${cut.port}` })];
    proxy.update({ deny: `127.0.0.1:${cut.port}` });
    await assertCarries(ending);
    proxy.update({ revokeOnReload: true });
    for (const peer of ending) {
      assertEquals([await peer.text(), !world.canReset || peer.ending === "reset"], ["", true]);
    }
    const record = await proxy.records.next();
    assertEquals(pick(record, "host", "status", "error", "rule"), {
      host: "cut.test",
      status: 200,
      error: "http_request_denied",
      rule: `deny 127.0.0.1:${cut.port}`,
    });
    assertMatch(record.reason, /^it was revoked by a reload: cut.test:\d+ is denied/);
    await assertCarries(going);
  });

  test("with revokeOnReload, resets the tunnels of a user who is gone", async (world) => {
    const origin = await world.origin();
    const knowing = (...names) => ({ username }) => names.includes(username);
    const proxy = await world.proxy({ revokeOnReload: true, user: ["a:x", "b:x"], authenticate: knowing("c", "d") });
    const tunnels = {};
    for (const user of "abcd") tunnels[user] = await proxy.tunnel(origin, basic(`${user}:x`));
    proxy.update({ user: "a:x", authenticate: knowing("c") });
    for (const user of "bd") {
      assertEquals(pick(await proxy.records.next(), "user", "rule"), { user, rule: "login" });
      assertEquals(await tunnels[user][0].text(), "");
    }
    for (const user of "ac") await assertCarries(tunnels[user]);
  });

  test("with revokeOnReload, lets no request slip through that was under way", async (world) => {
    const [origin, asked] = [await world.origin(), new Events()];
    const proxy = await world.proxy({ revokeOnReload: true, decide: () => new Promise(asked.push) });
    const client = await proxy.send(`${connectHead(origin.target)}secret`);
    const allow = await asked.next();
    proxy.update({ deny: "127.0.0.1" });
    allow();
    await client.text();
    assertEquals(pick(await proxy.records.next(), "error", "bytesUp"), { error: "http_request_denied", bytesUp: 0 });
  });

  test("waits at close for a record that is being saved", async (world) => {
    const [origin, saved] = [await world.origin(), []];
    // The slowness is what is tested.
    const onRecord = ({ status }) => new Promise((resolve) => setTimeout(resolve, 100)).then(() => saved.push(status));
    const proxy = await world.proxy({ onRecord });
    await proxy.tunnel(origin);
    await proxy.close({ grace: 0 });
    assertEquals(saved, [200]);
  });

  test("records no error for a client that has its whole reply, and closes with a reset", async (world) => {
    const [origin, proxy] = [await world.origin(), await world.proxy()];
    const [client, server] = await proxy.tunnel(origin);
    await server.send("reply").then(() => server.end());
    assertEquals(await client.text(), "reply");
    client.reset();
    await server.text();
    assertEquals(pick(await proxy.records.next(), "bytesDown", "error"), { bytesDown: 5, error: undefined });
  });
}
