// PAC scripts: beside pactester, and in front of a real Squid.

import { execFileSync } from "node:child_process";
import { copyFileSync } from "node:fs";
import http from "node:http";
import { describe } from "node:test";
import { pathToFileURL } from "node:url";
import { BUNDLE, commandFor, ROOT } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { dnsServer } from "../support/dns_server.ts";
import { MICROSOFT, NAMES, NETSCAPE, scriptOf } from "../support/pac_samples.ts";
import { basic, connectHead } from "../support/peer.ts";
import { cli, execute, folder, LOOPBACK_FLAGS, RUNTIME, serving, start } from "../support/processes.ts";
import { dial, echoOrigin, listening, origin } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";
import { greeter, ntlmSquid, SESSION, session } from "./company.ts";
import { PAGE, shellWords, site, withHosts } from "./support.ts";

/** A Squid that wants NTLM, and the URL of a script that names it after a dead proxy, for all but 127.0.0.2. */
async function office(t) {
  const squid = await ntlmSquid(t, { password: "sëcret" });
  const script = `function FindProxyForURL(url, host) {
    return host === "127.0.0.2" ? "DIRECT" : "PROXY 127.0.0.1:1; PROXY 127.0.0.1:${squid.port}";
  }`;
  const port = await listening(t, http.createServer((_, response) => response.end(script)));
  const pac = `http://127.0.0.1:${port}/proxy.pac`;
  return { ...squid, pac, flags: ["--pac", pac, "--upstream-auth", "auto", "--upstream-user", "CORP\\ann:sëcret"] };
}

/** Whether any of its threads is running. */
function isBusy(pid) {
  return /R/.test(execFileSync("ps", ["-L", "-o", "state=", "-p", String(pid)], { encoding: "utf8" }));
}

describe("a PAC script", () => {
  test("gets from the helpers what pactester gives", async (t) => {
    // pactester has no function of these names, and its isInNetEx takes no IPv6 or name.
    const known = [...NETSCAPE, ...MICROSOFT].filter(([call]) =>
      !/^(?:convert_addr|sortIp|getClient|isInNetEx)/.test(call)
    );
    const files = folder(t, {
      "a.pac": scriptOf(known),
      hosts: Object.entries(NAMES).map(([name, address]) => `${address} ${name}\n`).join(""),
    });
    const { stdout, stderr } = await execute(t, [
      ...withHosts(`${files.path}/hosts`),
      "--unshare-net",
      "pactester",
      "-p",
      `${files.path}/a.pac`,
      "-u",
      "https://a.test/",
    ]);
    const results = stdout.trimEnd().split("|");
    assertEquals(known.map(([call], index) => [call, results[index]]), known, stderr);
  });

  test("routes a server, run, connect, forward and the client through Squid", async (t) => {
    const [{ flags, pac, port }, banner, { plainUrl }] = [await office(t), await greeter(t), await site(t)];
    const proxy = await serving(t, [...LOOPBACK_FLAGS, ...flags]);
    assertEquals(await session(t, ["-x", proxy.url]), SESSION);
    assertEquals((await proxy.nextRecord()).upstream, `http://127.0.0.1:${port}`);

    const { stdout, stderr } = await execute(
      t,
      cli(["run", ...LOOPBACK_FLAGS, ...flags, "--", "curl", "-s", plainUrl]),
      {
        env: { http_proxy: "http://127.0.0.1:2" },
      },
    );
    assertEquals(stdout, PAGE, stderr);
    assertMatch(stderr, new RegExp(`"upstream":"http://127.0.0.1:${port}"`));
    await start(t, cli(["connect", ...flags, banner.target])).says(/^hi$/, "stdout");
    const refused = await execute(t, cli(["connect", "--pac", pac, banner.target]));
    assertMatch(`${refused.status} ${refused.stderr}`, /^1 .*it offers NTLM/s);
    const [, forwarded] = await start(t, cli(["forward", ...flags, "0", banner.target])).says(
      /forwarding 127.0.0.1:(\d+)/,
    );
    await (await dial(t, Number(forwarded))).expect("hi\n");
    assertMatch(
      (await execute(t, cli(["explain", "--pac", pac, "a.test:443"]))).stdout,
      /^pac: +PROXY 127.0.0.1:1; PROXY/m,
    );

    // It ends by itself, so the script's thread and timer hold no process.
    const program = folder(t).write(
      "client.mjs",
      `import { createClient } from "${ROOT}dist/lib/client.js";
      const login = { upstreamAuth: "auto", upstreamUser: "CORP/ann:sëcret" };
      const client = await createClient({ allow: "localhost:*", pac: "${pac}", ...login });
      console.log(await (await client.fetch("${plainUrl}")).text(), client.tunnels()[0].upstream);`,
    );
    const fetched = await execute(t, commandFor(RUNTIME, program, ["-A", "--config", `${ROOT}deno.json`]));
    assertEquals(fetched.stdout, `${PAGE} http://127.0.0.1:${port}\n`, fetched.stderr);
  });

  test("has its DIRECT guarded for connect and forward", async (t) => {
    const [banner, { write }] = [await greeter(t), folder(t)];
    const pac = ["--pac", write("a.pac", 'function FindProxyForURL() { return "DIRECT"; }')];
    const command = (...words) => [...withHosts(write("hosts", "127.0.0.1 in.test\n")), ...cli([...words, ...pac])];
    const [target, advice] = [`in.test:${banner.port}`, /is loopback; .*add --allow-private 127.0.0.1$/m];
    const refused = await execute(t, command("connect", target));
    assertEquals(refused.status, 1);
    assertMatch(refused.stderr, advice);
    const forwarder = start(t, command("forward", "0", target), { group: true });
    await dial(t, Number((await forwarder.says(/forwarding 127.0.0.1:(\d+)/))[1])).catch(() => {});
    await forwarder.says(advice);
    const lone = await execute(t, cli(["connect", "--proxy", banner.url, "--allow-private", "127.0.0.0/8", target]));
    assertEquals([lone.status, lone.stderr], [2, "underpass: --allow-private goes with --pac\n"]);
    assertEquals(banner.peers.all.length, 0);
    for (const words of [[target, "--allow-private", "127.0.0.0/8"], [banner.target]]) {
      await start(t, command("connect", ...words), { group: true }).says(/^hi$/, "stdout");
    }
  });

  test("comes by https:// or file:, is fetched again at SIGHUP, and outlasts a broken successor", async (t) => {
    const files = folder(t);
    const { url, caFile } = await site(t, files.path);
    const upstream = (name) =>
      origin(t, { serve: (peer) => peer.head().then(() => peer.send(`HTTP/1.1 200 OK\r\n\r\n${name}`)) });
    const [first, second] = [await upstream("1"), await upstream("2")];
    const publish = ({ target }) => files.write("a.pac", `function FindProxyForURL() { return "PROXY ${target}"; }`);
    async function officeOf(proxy) {
      const client = await proxy.send(connectHead("a.test:443"));
      const status = await client.status();
      return status === 200 ? client.text(1) : status;
    }
    const byUrl = ["--pac", `${url}a.pac`, "--resolve", "localhost=127.0.0.1"];
    assertEquals(await officeOf(await serving(t, ["--pac", pathToFileURL(publish(first)).href])), "1");
    const distrustful = await serving(t, byUrl);
    assertEquals(await officeOf(distrustful), 502);
    await distrustful.says(/the PAC script .* cannot be used: .*certificate/);

    const proxy = await serving(t, [...byUrl, "--upstream-ca", caFile]);
    assertEquals(await officeOf(proxy), "1");
    files.write("a.pac", "<html>");
    proxy.child.kill("SIGHUP");
    await proxy.says(/cannot be used: SyntaxError.*; the last good script stays/);
    assertEquals(await officeOf(proxy), "1");
    // No signal follows, so this is the retry in the background.
    publish(second);
    await proxy.says(/the PAC script .* is loaded/);
    assertEquals(await officeOf(proxy), "2");
  });

  test("that hangs in QuickJS's own code holds up no tunnel, and takes a bounded number of threads", async (t) => {
    const pac = folder(t).write(
      "a.pac",
      `function FindProxyForURL(url, host) {
        if (host === "slow.test" && dnsResolve("begun.test")) "a".repeat(1e7).indexOf("a".repeat(5e6) + "b");
        return "DIRECT";
      }`,
    );
    const [dns, echo] = [await dnsServer(t, { "begun.test": ["127.0.0.1"] }), await echoOrigin(t)];
    const proxy = await serving(t, [...LOOPBACK_FLAGS, "--pac", pac, "--dns", dns.address]);
    const [client, order] = [await proxy.send(connectHead(echo.target)), []];
    assertEquals(await client.status(), 200);
    const slow = proxy.status(connectHead("slow.test:443")).then((status) => order.push(status));
    await dns.questions.next();
    await eventually(() => isBusy(proxy.child.pid));
    order.push(await client.send("hi").then(() => client.text(2)));
    await slow;
    assertEquals([...order, await proxy.status(connectHead(echo.target))], ["hi", 502, 200]);
    await proxy.status(connectHead("slow.test:443"));
    // Bun cannot stop such a thread, so it must not start a third.
    assertEquals(await proxy.status(connectHead(echo.target)), RUNTIME === "bun" ? 502 : 200);
    if (RUNTIME !== "bun") await eventually(() => !isBusy(proxy.child.pid));
  });

  test("still runs when no descriptor is left, and the proxy lives on", async (t) => {
    const pac = folder(t).write("a.pac", 'function FindProxyForURL(url, host) { return host + " is no answer"; }');
    const proxy = await serving(t, ["--pac", pac, "--auth-keep-alive", "--user", "ann:x"]);
    const client = await proxy.send(connectHead("a.test:443"));
    assertMatch(await client.head(), /^HTTP\/1.1 407/);
    execFileSync("prlimit", [`--pid=${proxy.child.pid}`, "--nofile=3:"]);
    client.send(connectHead("a.test:443", basic("ann:x")));
    assertMatch((await proxy.record(({ status }) => status !== 407)).reason, /it answered "a.test is no answer"/);
  });

  test("is a start-up error if it is a broken file, or QuickJS is not installed", async (t) => {
    const files = folder(t, { "a.pac": "<html>" });
    for (const more of [[], ["--check"]]) {
      const broken = await execute(t, cli(["-p", "0", "--pac", `${files.path}/a.pac`, ...more]));
      assertMatch(`${broken.status} ${broken.stderr}`, /^2 underpass: --pac: .*a.pac cannot be used: SyntaxError/);
    }
    copyFileSync(BUNDLE, `${files.path}/alone.mjs`);
    const alone = await execute(t, [
      ...commandFor(RUNTIME, `${files.path}/alone.mjs`, ["-A"]),
      "--pac",
      "http://127.0.0.1:1/",
    ]);
    assertMatch(`${alone.status} ${alone.stderr}`, /^2 underpass: --pac: .*npm install quickjs-wasi/);
  });
});

describe("--upstream-user with a name alone", () => {
  test("asks on the terminal without an echo, and keeps the password from the command", async (t) => {
    const [{ flags }, { plainUrl }] = [await office(t), await site(t)];
    const script = `curl -s ${plainUrl}; echo; env; echo ready; read line; echo got $line`;
    const run = cli(["run", ...LOOPBACK_FLAGS, ...flags.slice(0, -2), "--", "sh", "-c", script]);
    const terminal = start(t, ["script", "-qec", shellWords(run), "/dev/null"], {
      env: { UNDERPASS_UPSTREAM_USER: "CORP\\ann" },
    });
    let shown = "";
    await new Promise((resolve) =>
      terminal.child.stdout.on("data", (text) => /password of CORP\\ann.*: $/.test(shown += text) && resolve())
    );
    terminal.child.stdin.write("së\x7fëcret\r");
    await terminal.says(/^ready/, "stdout");
    terminal.child.stdin.write("typed\r");
    const { stdout } = await terminal.ended;
    assertMatch(stdout, new RegExp(`${PAGE}.*^typed\r\ngot typed`, "ms"));
    assertNotMatch(stdout, /ëcret|UNDERPASS_UPSTREAM_USER/);
  });

  test("is an error without a terminal", async (t) => {
    const { status, stderr } = await execute(t, ["setsid", "-w", ...cli(["-p", "0", "--upstream-user", "ann"])]);
    assertMatch(`${status} ${stderr}`, /^2 underpass: --upstream-user: there is no terminal/);
  });
});
