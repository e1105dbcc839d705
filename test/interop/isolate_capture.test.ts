import { readFileSync } from "node:fs";
import net from "node:net";
import { describe } from "node:test";
import { ROOT } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { ca } from "../support/certificates.ts";
import { RUNTIME } from "../support/processes.ts";
import { dial, echoOrigin, freePort } from "../support/sockets.ts";
import { pick, test } from "../support/test.ts";
import { allowing, answers, ISOLATE, ordinaryUser, outcomes, ownAddress, ROOT_ONLY } from "./ordinary_user.ts";
import { ECHO, python, summary } from "./python.ts";

async function echoOn(t, host) {
  const server = net.createServer((socket) => socket.on("error", () => {}).pipe(socket));
  await new Promise((resolve) => server.listen(0, host, resolve));
  t.defer(() => server.close());
  return server.address().port;
}

describe("the network inside --isolate", () => {
  test("records a refusal for every address and port, and fails for it", async (t) => {
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t)];
    const { status, lines, records } = await python(
      user,
      [...allowing(port), "--fail-on-deny"],
      `own = socket.create_server(("0.0.0.0", 8080))
for target in [("site.test", ${port}), ("site.test", 5432), ("no.test", 8080), ("203.0.113.7", 4), ("2001:db8::7", 65535)]:
  echo(*target)`,
    );
    assertEquals([status, lines], [1, ["hi", "failed", "failed", "failed", "failed"]]);
    assertEquals(
      summary(records),
      ["2001:db8::7 65535 403", "203.0.113.7 4 403", "no.test 8080 403", `site.test ${port} 200`, "site.test 5432 403"]
        .map((line) => `captured ${line}`).sort(),
    );
  });

  test("words a refusal in HTTP and in TLS, and resets any other protocol and any failure", async (t) => {
    const closed = await freePort();
    const { lines } = await python(
      await ordinaryUser(t),
      allowing(closed),
      `import http.client, ssl
def shows(use):
  try: print(use())
  except OSError as error: print(getattr(error, "reason", type(error).__name__))
def post(host, port):
  c = http.client.HTTPConnection(host, port); c.request("POST", "/", bytes(3_000_000)); r = c.getresponse()
  return f"{r.status} {r.read().decode().strip()}"
def says(words):
  s = socket.create_connection(("no.test", 443)); s.send(words); return s.recv(1)
shows(lambda: post("no.test", 80))
shows(lambda: ssl.create_default_context().wrap_socket(socket.create_connection(("no.test", 443)), server_hostname="no.test"))
shows(lambda: says(b"SSH-2.0-x\\r\\n")); shows(lambda: says(b""))
try: post("site.test", ${closed})
except ConnectionError: print("failed")`,
    );
    assertEquals(lines, [
      "403 no.test:80 is not on the allow list",
      "TLSV1_ALERT_ACCESS_DENIED",
      "ConnectionResetError",
      "ConnectionResetError",
      "failed",
    ]);
  });

  test("carries a bare address that a rule allows, in both families", async (t) => {
    for (const address of ["192.0.2.10/32", "2001:db8::10/128"]) ownAddress(t, address);
    const [four, six, user] = [await echoOn(t, "192.0.2.10"), await echoOn(t, "2001:db8::10"), await ordinaryUser(t)];
    const { lines } = await python(
      user,
      ["--allow", `192.0.2.10:${four}`, "--allow", `[2001:db8::10]:${six}`],
      `echo("192.0.2.10", ${four}); echo("::ffff:192.0.2.10", ${four}); echo("2001:db8::10", ${six})`,
    );
    assertEquals(lines, ["hi", "hi", "hi"]);
  }, ROOT_ONLY);

  test("gives a name an address that looks public, lasts, and is never dialled", async (t) => {
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t, {}, { "sly.test": ["29.240.0.1"] })];
    const { lines, records } = await python(
      user,
      ["--allow-port", "*", "--allow-private", "127.0.0.1"],
      `import ipaddress, os
address = socket.gethostbyname("site.test")
others = {socket.gethostbyname(f"n{i}.test") for i in range(1400)}
print(ipaddress.ip_address(address).is_global, len(others - {address}), socket.gethostbyaddr(address)[0])
echo(address, ${port}); echo("29.243.0.1", 80); echo("sly.test", 80)
for host in [address, "29.243.0.2"]:
  s = socket.create_connection(("127.0.0.1", os.environ["http_proxy"].split(":")[2]))
  s.send(f"CONNECT {host}:${port} HTTP/1.1\\n\\n".encode()); print(s.recv(999).split()[1].decode())`,
    );
    assertEquals(lines, ["True 1400 site.test", "hi", "failed", "failed", "200", "403"]);
    assertEquals(summary(records), [
      "captured 29.243.0.1 80 403",
      `captured site.test ${port} 200`,
      "captured sly.test 80 403",
      `http/1.1 29.243.0.2 ${port} 403`,
      `http/1.1 site.test ${port} 200`,
    ]);
  });

  test("keeps UDP closed, shows where it was aimed, and does not fail for it", async (t) => {
    const { status, lines, stderr } = await python(
      await ordinaryUser(t),
      ["--fail-on-deny"],
      `for family, host in [(socket.AF_INET, "time.test"), (socket.AF_INET6, "2001:db8::7")]:
  try: socket.socket(family, socket.SOCK_DGRAM).sendto(b"x", (host, 123))
  except OSError: print("failed")`,
    );
    assertEquals([status, lines], [0, ["failed", "failed"]]);
    assertMatch(stderr, /^\[2001:db8::7\]:123 +UDP .*\ntime.test:123 +UDP .*\nunderpass: /m);
  });

  test("answers whatever resolver is asked, and asks outside only for SRV and TXT of allowed names", async (t) => {
    const [name, long] = ["_mongodb._tcp.db.test", "x".repeat(250)];
    const user = await ordinaryUser(t, {
      "ask.cjs": `const resolver = new (require("dns").promises.Resolver)();
        (async () => {
          for (const server of ["127.0.0.53", "192.0.2.53", "2001:db8::53"]) {
            resolver.setServers([server]);
            console.log(await resolver.resolve4("nas.home.arpa").then(String));
          }
          console.log((await resolver.resolveSrv("${name}"))[0].name);
          console.log((await resolver.resolveTxt("db.test")).flat().join("").length);
          for (const refused of ["secret.test", "secret.db.test"]) await resolver.resolveTxt(refused).catch((e) => console.log("failed"));
        })()`,
    }, {
      [name]: { answers: [{ name, type: "SRV", data: { port: 27017, target: "shard.db.test" } }] },
      "db.test": { answers: [{ name: "db.test", type: "TXT", data: [long, long, long] }] },
    });
    const flags = [...ISOLATE, "--allow", "db.test:27017", "--fail-on-deny", "--log-file", "log"];
    const { status, stdout, stderr } = await user.run(flags, "node ask.cjs; getent ahostsv4 a.test | grep -c STREAM");
    assertEquals([status, stdout], [0, `${"29.240.0.1\n".repeat(3)}shard.db.test\n750\nfailed\nfailed\n1\n`], stderr);
    assertEquals([...new Set(user.dns.questions.all)], [name, "db.test"]);
    assertMatch(stderr, /^secret.test +looked up +no SRV or TXT answer/m);
    const [first] = readFileSync(`${user.home}/log`, "utf8").split("\n");
    assertEquals(pick(JSON.parse(first), "method", "host"), { method: "SRV", host: "db.test" });
  });

  test("passes the guide's workflow for databases by name, by address and on the host's localhost", async (t) => {
    ownAddress(t, "10.0.0.5/32");
    const [remote, local] = [await echoOn(t, "10.0.0.5"), await echoOn(t, "127.0.0.1")];
    const user = await ordinaryUser(t, {
      "suite.py": `${ECHO}echo("db.test", ${remote}); echo("10.0.0.5", ${remote}); echo("localhost", ${local})`,
      "Makefile": "test:\n\t@/usr/bin/python3 suite.py",
    }, { "db.test": ["10.0.0.5"] });
    const first = await user.run([...ISOLATE, "--allow-port", "*"], "make test");
    assertMatch(first.stderr, /^db.test:\d+ +denied .* add --allow-private 10.0.0.5$/m);
    assertMatch(
      first.stderr,
      new RegExp(`^localhost:${local} +not carried .* add --allow localhost:${local}, with --allow "\\*"`, "m"),
    );

    const [lines] = readFileSync(`${ROOT}docs/guides/ci.md`, "utf8").match(
      /^underpass run [^`]*--allow-port '\*'[^`]*/m,
    );
    const script = `set -e; underpass() { ${user.underpass.join(" ")} "$@"; }\n${lines.replaceAll("5432", local)}`;
    const { status, stdout, stderr } = await user.begin(["sh", "-c", script], { UNDERPASS_DNS: user.dns.address })
      .ended;
    assertEquals([status, stdout], [0, "hi\n".repeat(6)], stderr);
    const learned = readFileSync(`${user.home}/allow.txt`, "utf8");
    assertEquals(learned.match(/^\w\S*/gm), [`10.0.0.5:${remote}`, `db.test:${remote}`, `localhost:${local}`]);
    assertMatch(learned, /keep: --allow-private 10.0.0.5$/m);
  }, ROOT_ONLY);

  test("gives the command no capability and none of its descriptors", async (t) => {
    const user = await ordinaryUser(t);
    const script =
      `grep ^Cap /proc/self/status | cut -f2 | uniq; ls /proc/$$/fd; nft flush ruleset || ls /proc/$PPID/fd/3/ || readlink /proc/$PPID/fd/3 || echo refused`;
    // Whatever started the tests may have left a descriptor open.
    const inherited = (await user.begin(["sh", "-c", "ls /proc/$$/fd; :"]).ended).stdout.split("\n");
    // So many that Node would still be reading them when the sandbox starts.
    const env = { NODE_EXTRA_CA_CERTS: user.write("ca.pem", `${ca.cert}\n`.repeat(3000)) };
    for (const who of [{}, { user: {} }]) {
      const { stdout } = await user.begin(user.command(ISOLATE, script), env, who).ended;
      assertEquals(stdout.split("\n").filter((line) => !inherited.includes(line)), ["0".repeat(16), "refused"]);
    }
  });

  test("withholds a folder, file or socket that its caller left open, and passes on a pipe", async (t) => {
    const user = await ordinaryUser(t, { "secret/key": "key", "notes": "" });
    const script = outcomes(
      "cat /dev/fd/20/secret/key",
      "echo >>/dev/fd/21",
      "test -S /dev/fd/22",
      "grep x /dev/fd/23",
    );
    const opening = `exec 20<. 21<notes 22<>/dev/tcp/127.0.0.1/${(await echoOrigin(t)).port} 23< <(echo x); exec "$@"`;
    const under = async (command) =>
      answers((await user.begin(["bash", "-c", opening, "bash", ...command]).ended).stdout);
    assertEquals(await under(["sh", "-c", script]), "yes yes yes yes");
    assertEquals(
      await under(user.command([...ISOLATE, "--hide", "secret", "--writable", "tmp"], script)),
      `no no no ${RUNTIME === "bun" ? "no" : "yes"}`,
    );
  });

  test("lets a published server speak first, and passes on its reset", async (t) => {
    const [user, port] = [await ordinaryUser(t), await freePort()];
    user.write(
      "serve.py",
      `import socket, struct, threading
server = socket.create_server(("127.0.0.1", ${port})); print("listening", flush=True)
def serve(s):
  s.sendall(b"first")
  if s.recv(1): s.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
  else: s.sendall(b"last")
  s.close()
while True: threading.Thread(target=serve, args=server.accept()[:1]).start()`,
    );
    await user.begin(user.command([...ISOLATE, "--publish", String(port)], "exec /usr/bin/python3 serve.py")).says(
      /listening/,
      "stdout",
    );
    for (const [round, client] of (await Promise.all(Array.from({ length: 60 }, () => dial(t, port)))).entries()) {
      assertEquals(await client.text(5), "first");
      await (round % 2 ? client.send("x") : client.end());
      assertEquals([await client.text(), client.ending], round % 2 ? ["", "reset"] : ["last", "fin"]);
    }
  });

  test("works inside itself, under both sets of rules", async (t) => {
    const names = { "inner.test": ["127.0.0.1"], "outer.test": ["127.0.0.1"] };
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t, {}, names)];
    user.write("program.py", `${ECHO}for host in ["site", "inner", "outer"]: echo(host + ".test", ${port})`);
    const inner = `${
      user.underpass.join(" ")
    } run --isolate --allow site.test:${port} --allow inner.test:${port} -- /usr/bin/python3 program.py`;
    const { stdout, stderr } = await user.run(
      [...ISOLATE, ...allowing(port), "--allow", `outer.test:${port}`],
      `${inner}; env -i PATH=$PATH HOME=$HOME ${inner}`,
    );
    assertEquals(stdout, "hi\nfailed\nfailed\n".repeat(2), stderr);
  });
});
