// Python's sockets know nothing of proxies, and can do all that a test needs of them.

/**
 * `echo(host, port)` prints what came back, or "failed". `reset(s)` closes with a reset. `knock(host, port)` connects
 * where the proxy may refuse, as its reset can arrive before `connect` returns.
 */
export const ECHO = `import os, signal, socket, struct, sys
def echo(host, port):
  try:
    with socket.create_connection((host, port), 20) as s: s.sendall(b"hi"); print(s.recv(2).decode(), flush=True)
  except OSError: print("failed", flush=True)
def knock(host, port):
  s = socket.socket()
  try: s.connect((host, port))
  except ConnectionResetError: pass
  return s
def reset(s): s.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)); s.close()
`;

export function pythonCommand(user, flags, program) {
  user.write("program.py", ECHO + program);
  return user.command(["--log", "json", ...flags], "exec /usr/bin/python3 program.py");
}

/** A run's ending, with the lines of its output and its records. */
export function withRecords(ended) {
  const records = ended.stderr.match(/^\{.*/gm)?.map((line) => JSON.parse(line)) ?? [];
  return { ...ended, lines: ended.stdout.trim().split("\n"), records };
}

export function python(user, flags, program) {
  return user.begin(pythonCommand(user, ["--isolate", ...flags], program)).ended.then(withRecords);
}

export function summary(records) {
  return records.map(({ protocol, host, port, status }) => `${protocol} ${host} ${port} ${status}`).sort();
}
