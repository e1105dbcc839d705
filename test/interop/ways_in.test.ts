import { Buffer } from "node:buffer";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import { text } from "node:stream/consumers";
import { describe } from "node:test";
import { SocksClient } from "socks";
import { WebSocketServer } from "ws";
import { assert, assertEquals, assertMatch, assertRejects } from "../support/assert.ts";
import { server as identity } from "../support/certificates.ts";
import { digest, noise } from "../support/peer.ts";
import { execute } from "../support/processes.ts";
import { echoOrigin, listening } from "../support/sockets.ts";
import { test } from "../support/test.ts";
import { browserPage, crossed, PAGE, proxyWith, site } from "./support.ts";

const SOCKS = { protocol: "socks5" };
const LOCAL_ONLY = ["--allow", ".localhost"];

describe("SOCKS5 clients", () => {
  test("curl fetches by name and by address, and is told of a wrong password and a refusal", async (t) => {
    const { url, port, caFile } = await site(t);
    const proxy = await proxyWith(t, "--socks", "--user", "ann:p@ss", "--deny", "bad.test");
    const curl = (scheme, login, address) =>
      execute(t, ["curl", "-4sS", "--cacert", caFile, "-x", `${scheme}://${login}@127.0.0.1:${proxy.port}`, address]);
    for (const [scheme, host] of [["socks5h", "localhost"], ["socks5", "127.0.0.1"]]) {
      assertEquals((await curl(scheme, "ann:p%40ss", url)).stdout, PAGE);
      await crossed(proxy, port, { ...SOCKS, host, user: "ann" });
    }
    assertMatch((await curl("socks5h", "ann:wrong", url)).stderr, /rejected/);
    assertMatch((await curl("socks5h", "ann:p%40ss", "https://bad.test/")).stderr, /bad.test.* \(2\)/);
  });

  test("nc carries megabytes and a half-close", async (t) => {
    const [{ port }, proxy] = [await echoOrigin(t), await proxyWith(t, "--socks")];
    const command = ["nc", "-N", "-X", "5", "-x", `127.0.0.1:${proxy.port}`, "127.0.0.1", String(port)];
    assertEquals(digest((await execute(t, command, { input: noise(3e6) })).bytes), digest(noise(3e6)));
    await crossed(proxy, port, SOCKS);
  });

  test("the socks package connects, and is told that BIND and UDP are not supported", async (t) => {
    const [{ port }, proxy] = [await echoOrigin(t), await proxyWith(t, "--socks", "--user", "ann:secret")];
    const ask = (command) => ({
      proxy: { host: "127.0.0.1", port: proxy.port, type: 5, userId: "ann", password: "secret" },
      command,
      destination: { host: "localhost", port },
    });
    const { socket } = await SocksClient.createConnection(ask("connect"));
    assertEquals(await text(socket.end(Buffer.from("hello"))), "hello");
    await crossed(proxy, port, SOCKS);
    for (const command of ["bind", "associate"]) {
      await assertRejects(
        new Promise((_, reject) => new SocksClient(ask(command)).on("error", reject).connect()),
        /CommandNotSupported/,
      );
    }
  });

  test("Chromium loads a page", async (t) => {
    const [{ url, port }, proxy] = [await site(t), await proxyWith(t, "--socks", ...LOCAL_ONLY)];
    const page = await browserPage(t, { url: proxy.url.replace("http", "socks5") });
    await page.goto(url);
    assertEquals(await page.textContent("body"), PAGE);
    await page.context().browser().close();
    await crossed(proxy, port, { ...SOCKS, host: "localhost" });
  });
});

describe("HTTP/2 clients", () => {
  test("Chromium holds 100 tunnels on one connection, and loads a plain page over it", async (t) => {
    const { port, plainUrl, plainPort, tlsFlags } = await site(t);
    const proxy = await proxyWith(t, "--http2", "--admin", "0", ...LOCAL_ONLY, ...tlsFlags);
    const links = [];
    const counting = net.createServer((front) => {
      links.push(front);
      front.pipe(net.connect(proxy.port, "127.0.0.1").on("error", () => {})).pipe(front);
    });
    const page = await browserPage(t, { url: `https://127.0.0.1:${await listening(t, counting)}` }, [
      "--ignore-certificate-errors",
    ]);
    await page.goto(plainUrl);
    assertEquals(await page.textContent("body"), PAGE);
    await crossed(proxy, plainPort, { protocol: "h2", method: "GET" });
    await page.evaluate(
      (port) =>
        Promise.all(
          Array.from({ length: 100 }, (_, i) => fetch(`https://n${i}.localhost:${port}/`, { mode: "no-cors" })),
        ),
      port,
    );
    const tunnels = await (await fetch(`${proxy.adminUrl}/tunnels`)).json();
    assertEquals(new Set(tunnels.filter(({ protocol }) => protocol === "h2").map(({ host }) => host)).size, 100);
    // The browser's own services have connections of their own, on which they are only refused.
    assertEquals(links.filter(({ bytesWritten }) => bytesWritten > 10_000).length, 1);
  }, { timeout: 60_000 });

  test("Chromium has the same long session as over HTTP/1.1, with records that agree", async (t) => {
    const { plainPort, plainUrl, tlsFlags } = await site(t);
    const closing = await listening(
      t,
      http.createServer(({ url }, response) =>
        response.setHeader("Connection", "close").setHeader("Access-Control-Allow-Origin", "*").end(url)
      ).on("upgrade", (request, socket) => sockets.handleUpgrade(request, socket, Buffer.alloc(0), onSocket)),
    );
    const sockets = new WebSocketServer({ noServer: true });
    const onSocket = (socket) => socket.on("error", () => {}).on("message", (data) => socket.send(String(data)));
    const secure = await listening(
      t,
      https.createServer(
        identity,
        ({ url }, response) =>
          response.setHeader("Connection", "close").setHeader("Access-Control-Allow-Origin", "*").end(url),
      ),
    );
    const errorShares = [];
    for (const [flags, protocol, count] of [[[], "http/1.1", 300], [["--http2"], "h2", 1500]]) {
      const proxy = await proxyWith(t, ...flags, ...LOCAL_ONLY, ...tlsFlags);
      const page = await browserPage(t, proxy, ["--ignore-certificate-errors"]);
      await page.goto(plainUrl);
      const seen = await page.evaluate(async ([closing, secure, count]) => {
        const held = new WebSocket(`ws://localhost:${closing}/`);
        await new Promise((resolve) => held.onopen = resolve);
        let [next, right] = [0, 0];
        await Promise.all(Array.from({ length: 6 }, async () => {
          for (let i; (i = next++) < count;) {
            if (await (await fetch(`https://localhost:${secure}/${i}`)).text() === `/${i}`) right++;
          }
        }));
        held.send("alive");
        return [right, await new Promise((resolve) => held.onmessage = held.onclose = ({ data }) => resolve(data))];
      }, [closing, secure, count]);
      assertEquals(seen, [count, "alive"]);
      await crossed(proxy, plainPort);
      const whole = () =>
        proxy.lines.stdout.all.map(JSON.parse).filter(({ port, bytesDown }) => port === secure && bytesDown > 0);
      await proxy.lines.stdout.until((all) => all.length >= count && whole().length >= count);
      assertEquals(new Set(whole().map((record) => record.protocol)), new Set([protocol]));
      errorShares.push(whole().filter(({ error }) => error).length / whole().length);
      await page.context().browser().close();
    }
    // In either version, some tunnels are closed just as the origin's last word comes.
    assert(errorShares[1] < errorShares[0] + 0.3, String(errorShares));
  }, { timeout: 240_000 });

  test("nghttp fetches by prior knowledge and by ALPN", async (t) => {
    const { plainPort, tlsFlags } = await site(t);
    for (const flags of [[], tlsFlags]) {
      const proxy = await proxyWith(t, "--http2", ...flags);
      const asProxy = ["-H", ":scheme: http", "-H", `:authority: localhost:${plainPort}`];
      assertEquals((await execute(t, ["nghttp", "-y", ...asProxy, proxy.url])).stdout, PAGE);
      await crossed(proxy, plainPort, { protocol: "h2" });
    }
  });
});
