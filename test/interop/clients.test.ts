import { Buffer } from "node:buffer";
import { readFileSync } from "node:fs";
import https from "node:https";
import { text } from "node:stream/consumers";
import { describe } from "node:test";
import { HttpsProxyAgent } from "https-proxy-agent";
import { ProxyAgent, request } from "undici";
import { BINARIES } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { ca, certificate } from "../support/certificates.ts";
import { digest, noise } from "../support/peer.ts";
import { cli, execute, folder, serving } from "../support/processes.ts";
import { test } from "../support/test.ts";
import { browserPage, crossed, PAGE, proxyWith, site, sshServer, withLogin } from "./support.ts";

const LOGIN = ["--user", "ann:p@ss"];

async function output(t, command, options) {
  const { status, stdout, stderr } = await execute(t, command, options);
  assertEquals(status, 0, stderr);
  return stdout.trim();
}

const FETCH = (url) => `fetch("${url}", { headers: { connection: "close" } }).then((r) => r.text()).then(console.log)`;

/** Each takes its proxy from the environment. */
const PROGRAMS = {
  "curl": (url, caFile) => ["curl", "-sS", "--cacert", caFile, url],
  "curl --proxy-anyauth": (url, caFile) => ["curl", "-sS", "--proxy-anyauth", "--cacert", caFile, url],
  "wget": (url, caFile) => ["wget", "-qO-", "--no-hsts", `--ca-certificate=${caFile}`, url],
  "Python's urllib": (
    url,
  ) => ["python3", "-c", `import urllib.request as r; print(r.urlopen("${url}").read().decode())`],
  "Node's fetch": (url) => [BINARIES.node24, "-e", FETCH(url)],
  "Deno's fetch": (url) => [BINARIES.deno, "eval", FETCH(url)],
  "Bun's fetch": (url) => [BINARIES.bun, "-e", FETCH(url)],
};

describe("clients", () => {
  for (const [name, command] of Object.entries(PROGRAMS)) {
    test(`${name} fetches HTTPS and HTTP with a login, and its hello passes --require-tls`, async (t) => {
      const { url, plainUrl, port, plainPort, caFile } = await site(t);
      const proxy = await proxyWith(t, ...LOGIN, "--require-tls", String(port));
      const via = withLogin(proxy.url);
      const trust = { SSL_CERT_FILE: caFile, NODE_EXTRA_CA_CERTS: caFile, DENO_CERT: caFile };
      const env = { https_proxy: via, http_proxy: via, NODE_USE_ENV_PROXY: "1", ...trust };
      for (const [address, target] of [[url, port], [plainUrl, plainPort]]) {
        assertEquals(await output(t, command(address, caFile), { env }), PAGE);
        await crossed(proxy, target, { user: "ann" });
      }
    });
  }

  test("curl retries on the same connection under --auth-keep-alive", async (t) => {
    const { url, port, caFile } = await site(t);
    const proxy = await proxyWith(t, ...LOGIN, "--auth-keep-alive");
    const flags = ["-x", withLogin(proxy.url), "-w", " %{num_connects}"];
    assertEquals(await output(t, [...PROGRAMS["curl --proxy-anyauth"](url, caFile), ...flags]), `${PAGE} 1`);
    assertEquals((await proxy.nextRecord()).status, 407);
    await crossed(proxy, port);
  });

  test("curl is cut off when its hello names another host", async (t) => {
    const { port } = await site(t);
    const proxy = await proxyWith(t, "--require-tls", String(port));
    await execute(t, ["curl", "-x", proxy.url, "--connect-to", `::localhost:${port}`, "https://other.localhost/"]);
    assertMatch((await proxy.nextRecord()).reason, /the hello names "other.localhost"/);
  });

  test("curl uses an HTTPS proxy with a client certificate, and only a valid one", async (t) => {
    const { url, port, caFile, files, tlsFlags } = await site(t);
    const proxy = await proxyWith(t, ...tlsFlags, "--tls-client-ca", caFile);
    const curl = (identity) => [
      ...[...PROGRAMS.curl(url, caFile), "-x", proxy.url, "--proxy-cacert", caFile],
      ...identity ? ["--proxy-cert", files.write("client.pem", identity.cert + identity.key)] : [],
    ];
    for (
      const identity of [
        undefined,
        certificate("ann", { issuer: certificate("Test CA") }),
        certificate("ann", { issuer: ca, expired: true }),
      ]
    ) {
      assertEquals((await execute(t, curl(identity))).stdout, "");
      assertMatch((await proxy.nextRecord()).error, /^tls_/);
    }
    assertEquals(await output(t, curl(certificate("ann", { issuer: ca }))), PAGE);
    await crossed(proxy, port, { user: "ann" });
  });

  test("git clones over HTTPS with a proxy login", async (t) => {
    const { path: cwd } = folder(t, { "source/file": "cloned" });
    const git = (...args) =>
      output(t, ["git", "-c", "user.name=test", "-c", "user.email=test@a.test", ...args], { cwd });
    for (const step of ["init -q", "add file", "commit -qm one", "update-server-info"]) {
      await git("-C", "source", ...step.split(" "));
    }
    const { url, port, caFile } = await site(t, `${cwd}/source/.git`);
    const proxy = await proxyWith(t, ...LOGIN);
    await output(t, ["git", "-c", `http.proxy=${withLogin(proxy.url)}`, "clone", "-q", url, "copy"], {
      cwd,
      env: { GIT_SSL_CAINFO: caFile },
    });
    assertEquals(readFileSync(`${cwd}/copy/file`, "utf8"), "cloned");
    await crossed(proxy, port, { user: "ann" });
  });

  test("nc -X connect carries a request and its end", async (t) => {
    const [{ plainPort }, proxy] = [await site(t), await proxyWith(t)];
    const command = ["nc", "-N", "-X", "connect", "-x", `127.0.0.1:${proxy.port}`, "127.0.0.1", String(plainPort)];
    assertMatch(await output(t, command, { input: "GET / HTTP/1.0\r\n\r\n" }), new RegExp(`${PAGE}$`));
    await crossed(proxy, plainPort);
  });

  test("undici's ProxyAgent fetches a page", async (t) => {
    const [{ url, port }, proxy] = [await site(t), await proxyWith(t, ...LOGIN)];
    const dispatcher = new ProxyAgent({ uri: withLogin(proxy.url), requestTls: { ca: ca.cert } });
    assertEquals(await (await request(url, { dispatcher })).body.text(), PAGE);
    await dispatcher.close();
    await crossed(proxy, port);
  });

  test("https-proxy-agent fetches a page", async (t) => {
    const [{ url, port }, proxy] = [await site(t), await proxyWith(t, ...LOGIN)];
    const agent = new HttpsProxyAgent(withLogin(proxy.url));
    assertEquals(
      await text(
        await new Promise((resolve, reject) => https.get(url, { agent, ca: ca.cert }, resolve).on("error", reject)),
      ),
      PAGE,
    );
    await crossed(proxy, port);
  });

  test("Chromium loads pages and a WebSocket through an authenticated upstream", async (t) => {
    const { url, plainUrl, port, plainPort } = await site(t);
    const allow = ["--allow", `localhost:${port},${plainPort}`];
    const upstream = await serving(t, [...allow, ...LOGIN]);
    const page = await browserPage(t, await serving(t, [...allow, "--upstream", withLogin(upstream.url)]));
    for (const address of [url, plainUrl]) {
      await page.goto(address);
      assertEquals(await page.textContent("body"), PAGE);
      const listen =
        `new Promise((done) => new WebSocket(location.href.replace("http", "ws")).onmessage = (event) => done(event.data))`;
      assertEquals(await page.evaluate(listen), "live");
    }
    await page.context().browser().close();
    for (const [target, method] of [[port, "CONNECT"], [plainPort, "GET"], [plainPort, "CONNECT"]]) {
      await crossed(upstream, target, { user: "ann", method });
    }
  }, { timeout: 90_000 });

  test("ssh logs in with ProxyCommand underpass connect", async (t) => {
    const { port, key } = await sshServer(t);
    const proxy = await proxyWith(t, ...LOGIN);
    const options = [
      `ProxyCommand=${cli(["connect", "%h", "%p"]).join(" ")}`,
      "StrictHostKeyChecking=no",
      "UserKnownHostsFile=/dev/null",
      "BatchMode=yes",
    ];
    const ssh = [
      "ssh",
      "-F",
      "none",
      "-i",
      key,
      "-p",
      String(port),
      ...options.map((line) => `-o${line}`),
      "127.0.0.1",
      "cat; exit 3",
    ];
    const { status, bytes, stderr } = await execute(t, ssh, {
      input: noise(3e6),
      env: { HTTPS_PROXY: withLogin(proxy.url) },
    });
    assertEquals([status, digest(Buffer.from(bytes))], [3, digest(noise(3e6))], stderr);
    await crossed(proxy, port, { user: "ann" });
  });
});
