// Load generator for CONNECT proxies. One thread plays both the clients and the
// origin server, all on 127.0.0.1, and prints one line of JSON.
//
//   cc -O2 -o tunnel-load tunnel-load.c
//   tunnel-load MODE PROXY_PORT CONNECTIONS SECONDS
//
//   down   every tunnel downloads as fast as it can            -> bytes
//   up     every tunnel uploads as fast as it can              -> bytes
//   ping   every tunnel echoes 64 bytes, one message at a time -> round trips
//   setup  open a tunnel, echo 64 bytes, close, and again      -> tunnels
//   http   every connection asks for one small page after another -> requests
//   idle   open the tunnels, echo once, print, hold them open  -> tunnels
//   burst  like idle, but each tunnel first downloads 1 MiB    -> tunnels
//   stall  like idle, but the origin floods and nobody reads   -> tunnels
//
// PROXY_PORT 0 connects straight to the origin: the limit for that workload.
// LOAD_HOST is a name for 127.0.0.1 to ask for (or with PROXY_PORT 0, to look up), and LOAD_FIELD a header line to add.
// LOAD_SOCKS asks for tunnels in SOCKS5.
// LOAD_PORT splits the two roles: with 0 CONNECTIONS this is only the origin, on that port, and else only the clients.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { MESSAGE = 64, MAX_FD = 65536, MAX_SAMPLES = 1 << 22, MAX_OPENING = 64, BURST_BYTES = 1 << 20 };
enum mode { DOWN, UP, PING, SETUP, HTTP, IDLE, BURST, STALL };
enum role { LISTENER, CONNECTING, AWAITING_HEAD, SOURCE, SINK, ECHO, AWAITING_ECHO };

static struct { enum role role; int received, sent, line_ends; double since; } peers[MAX_FD];
static enum mode mode;
static struct in_addr looked_up;
static int poller, proxy_port, origin_port, unopened, request_size, socks;
static long done, errors, sample_count;
static float samples[MAX_SAMPLES];
static char buffer[1 << 20], request[512], page[256];

static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + t.tv_nsec / 1e9;
}

static void die(const char *what) { perror(what); exit(1); }

static struct sockaddr_in loopback(int port) {
  return (struct sockaddr_in){AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
}

static void watch(int operation, int fd, unsigned events) {
  struct epoll_event event = {events, {.fd = fd}};
  if (epoll_ctl(poller, operation, fd, &event)) die("epoll_ctl");
}

static void adopt(int fd, enum role role, unsigned events) {
  int on = 1;
  if (fd < 0 || fd >= MAX_FD) die("socket");
  setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  peers[fd] = (typeof(peers[0])){role, 0, 0, 0, now()};
  watch(EPOLL_CTL_ADD, fd, events);
}

static void open_client(void) {
  int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
  struct sockaddr_in to = loopback(proxy_port ? proxy_port : origin_port);
  if (looked_up.s_addr) to.sin_addr = looked_up;
  if (connect(fd, (void *)&to, sizeof to) && errno != EINPROGRESS) die("connect");
  adopt(fd, CONNECTING, EPOLLOUT);
}

static void fail_client(int fd) {
  errors++;
  close(fd);
  if (mode == SETUP || mode == HTTP) open_client();
}

static void send_message(int fd) {
  peers[fd].received = 0;
  if (mode == PING) peers[fd].since = now();
  if (write(fd, buffer, MESSAGE) != MESSAGE) fail_client(fd);
}

static void open_next(void) {
  if (unopened > 0) { unopened--; open_client(); }
}

static void on_tunnel_open(int fd) {
  if (mode == STALL) { watch(EPOLL_CTL_DEL, fd, 0); done++; return open_next(); }
  peers[fd].role = mode == DOWN ? SINK : mode == UP ? SOURCE : AWAITING_ECHO;
  if (mode == UP) watch(EPOLL_CTL_MOD, fd, EPOLLOUT);
  if (mode >= PING) send_message(fd);
}

static void on_connected(int fd) {
  watch(EPOLL_CTL_MOD, fd, EPOLLIN);
  if (!proxy_port && mode != HTTP) return on_tunnel_open(fd);
  peers[fd].received = peers[fd].line_ends = 0;
  peers[fd].role = AWAITING_HEAD;
  if (write(fd, request, request_size) < 0) fail_client(fd);
}

// The page is two bytes, "ok", that follow its head.
static void on_page(int fd, long size) {
  if (size < 2 || memcmp(buffer + size - 2, "ok", 2)) return;
  done++;
  peers[fd].received = 0;
  if (write(fd, request, request_size) < 0) fail_client(fd);
}

static void on_socks_reply(int fd, long size) {
  if (size <= 0) return fail_client(fd);
  if ((peers[fd].received += size) < 12) return;
  if (buffer[size - 9] != 0) return fail_client(fd);
  on_tunnel_open(fd);
}

static void on_head(int fd) {
  long size = read(fd, buffer, 4096);
  if (size < 0 && errno == EAGAIN) return;
  if (socks) return on_socks_reply(fd, size);
  if (size <= 0 || (!peers[fd].received && (size < 12 || memcmp(buffer + 9, "200", 3)))) return fail_client(fd);
  peers[fd].received += size;
  if (mode == HTTP) return on_page(fd, size);
  for (long i = 0; i < size; i++) {
    if (buffer[i] == '\n' && ++peers[fd].line_ends == 2) return on_tunnel_open(fd);
    if (buffer[i] != '\n' && buffer[i] != '\r') peers[fd].line_ends = 0;
  }
}

static void on_echo(int fd) {
  long expected = mode == BURST ? BURST_BYTES : MESSAGE, size = read(fd, buffer, expected);
  if (size < 0 && errno == EAGAIN) return;
  if (size <= 0) return fail_client(fd);
  if ((peers[fd].received += size) < expected) return;
  done++;
  if (sample_count < MAX_SAMPLES) samples[sample_count++] = (now() - peers[fd].since) * 1e6;
  if (mode == PING) return send_message(fd);
  if (mode == SETUP) { close(fd); open_client(); }
  open_next();
}

static void send_burst(int fd) {
  long size = write(fd, buffer, BURST_BYTES - peers[fd].sent);
  if (size < 0 && errno != EAGAIN) return fail_client(fd);
  if (size > 0 && (peers[fd].sent += size) == BURST_BYTES) watch(EPOLL_CTL_DEL, fd, 0);
}

static void on_ready(int fd) {
  long size;
  switch (peers[fd].role) {
  case LISTENER:
    for (int accepted; (accepted = accept4(fd, 0, 0, SOCK_NONBLOCK)) >= 0;)
      if (mode == DOWN || mode == STALL) adopt(accepted, SOURCE, EPOLLOUT);
      else adopt(accepted, mode == UP ? SINK : ECHO, EPOLLIN);
    return;
  case SOURCE:
    if (mode == BURST) return send_burst(fd);
    if (write(fd, buffer, sizeof buffer) < 0 && errno != EAGAIN) fail_client(fd);
    return;
  case SINK:
    // MSG_TRUNC discards the bytes in the kernel, which keeps the generator ahead of the proxy.
    size = recv(fd, buffer, sizeof buffer, MSG_TRUNC);
    if (size > 0) done += size;
    else if (size == 0 || errno != EAGAIN) fail_client(fd);
    return;
  case ECHO:
    size = read(fd, buffer, mode == HTTP ? 4096 : MESSAGE);
    if (size < 0 && errno == EAGAIN) return;
    if (size > 0 && mode == HTTP) { if (write(fd, page, strlen(page)) < 0) close(fd); return; }
    if (size > 0 && mode == BURST) { peers[fd].role = SOURCE; return watch(EPOLL_CTL_MOD, fd, EPOLLOUT); }
    if (size <= 0 || write(fd, buffer, size) != size) close(fd);
    return;
  case CONNECTING: return on_connected(fd);
  case AWAITING_HEAD: return on_head(fd);
  case AWAITING_ECHO: return on_echo(fd);
  }
}

static int ascending(const void *a, const void *b) {
  return (*(float *)a > *(float *)b) - (*(float *)a < *(float *)b);
}

int main(int argc, char **argv) {
  const char *modes[] = {"down", "up", "ping", "setup", "http", "idle", "burst", "stall"};
  while (argc == 5 && mode <= STALL && strcmp(argv[1], modes[mode])) mode++;
  if (argc != 5 || mode > STALL) {
    fputs("usage: tunnel-load down|up|ping|setup|http|idle|burst|stall PROXY_PORT CONNECTIONS SECONDS\n", stderr);
    return 2;
  }
  proxy_port = atoi(argv[2]);
  int connections = atoi(argv[3]);
  double seconds = atof(argv[4]);
  signal(SIGPIPE, SIG_IGN);
  poller = epoll_create1(0);

  origin_port = atoi(getenv("LOAD_PORT") ?: "0");
  if (!origin_port || !connections) {
    int listener = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    struct sockaddr_in address = loopback(origin_port);
    socklen_t length = sizeof address;
    if (bind(listener, (void *)&address, length) || listen(listener, 4096)) die("listen");
    getsockname(listener, (void *)&address, &length);
    origin_port = ntohs(address.sin_port);
    adopt(listener, LISTENER, EPOLLIN);
  }
  const char *host = getenv("LOAD_HOST") ?: "127.0.0.1", *field = getenv("LOAD_FIELD");
  if (!proxy_port) looked_up = *(struct in_addr *)gethostbyname(host)->h_addr;
  request_size = snprintf(request, sizeof request, "%s%s:%d%s HTTP/1.1\r\nHost: %s:%d\r\n%s%s\r\n",
                          mode == HTTP ? "GET http://" : "CONNECT ", host, origin_port, mode == HTTP ? "/" : "", host,
                          origin_port, field ?: "", field ? "\r\n" : "");
  if ((socks = !!getenv("LOAD_SOCKS")))
    memcpy(request, (char[]){5, 1, 0, 5, 1, 0, 1, 127, 0, 0, 1, origin_port >> 8, origin_port}, request_size = 13);
  snprintf(page, sizeof page, "HTTP/1.1 200 OK\r\nDate: Thu, 01 Jan 2026 00:00:00 GMT\r\nContent-Length: 2\r\n\r\nok");

  unopened = mode >= IDLE && connections > MAX_OPENING ? connections - MAX_OPENING : 0;
  for (int i = unopened; i < connections; i++) open_client();

  double start = now();
  struct epoll_event ready[256];
  while (now() - start < (mode >= IDLE ? 30 : seconds) && !(mode >= IDLE && done + errors >= connections))
    for (int i = 0, count = epoll_wait(poller, ready, 256, 50); i < count; i++) on_ready(ready[i].data.fd);
  double elapsed = now() - start;

  qsort(samples, sample_count, sizeof *samples, ascending);
  printf("{\"done\":%ld,\"perSecond\":%.0f,\"errors\":%ld,\"p50us\":%.0f,\"p99us\":%.0f}\n", done, done / elapsed,
         errors, samples[sample_count / 2], samples[sample_count * 99 / 100]);
  fflush(stdout);
  for (start = now(); mode >= IDLE && now() - start < seconds;)
    for (int i = 0, count = epoll_wait(poller, ready, 256, 50); i < count; i++) on_ready(ready[i].data.fd);
  return 0;
}
