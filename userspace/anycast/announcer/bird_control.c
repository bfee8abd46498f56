/* Each line of an answer starts with a code and a dash, or a space. A code and a space ends it. */
#include "anycast/announcer/bird_control.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"

#define ASK_INTERVAL_MS 1000
#define ANSWER_TIMEOUT_MS 3000
#define MAX_ANSWER_BYTES (4 * MIB)
#define READ_BYTES 4096
#define CODE_DIGITS 4

#define PORT_RANGE_FILE "/proc/sys/net/ipv4/ip_local_port_range"
#define FIRST_BFD_PORT 49152
#define BFD_PORT_RANGE "49152 65535"

/* A socket on which the answer will come, or -1 with errno set. */
static int ask(const char *path, const char *command)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int fd, cause;

	if (snprintf(address.sun_path, sizeof(address.sun_path), "%s", path) >=
	    (int)sizeof(address.sun_path)) {
		errno = ENAMETOOLONG;
		return -1;
	}
	fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd < 0 || (connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0 &&
		       send(fd, command, strlen(command), MSG_NOSIGNAL) > 0))
		return fd;
	cause = errno;
	close(fd);
	errno = cause;
	return -1;
}

static bool has_code(struct slice line)
{
	return line.length > CODE_DIGITS && line.data[0] >= '0' && line.data[0] <= '9';
}

/* The greeting is an answer too. */
static bool is_complete(struct slice text)
{
	unsigned ends = 0;

	while (text.length) {
		struct slice line = slice_cut(&text, '\n');

		ends += has_code(line) && line.data[CODE_DIGITS] == ' ';
	}
	return ends >= 2;
}

/* False if no more can come. */
static bool receive(int fd, struct buffer *answer)
{
	while (buffer_length(answer) < MAX_ANSWER_BYTES) {
		char *room = buffer_reserve(answer, READ_BYTES);
		ssize_t count = room ? recv(fd, room, READ_BYTES, 0) : 0;

		if (count <= 0)
			return count < 0 && errno == EAGAIN;
		buffer_commit(answer, (size_t)count);
	}
	return false;
}

static struct slice next_line(struct slice *text)
{
	struct slice line = slice_cut(text, '\n');

	return slice_trim(has_code(line) ? slice_skip(line, CODE_DIGITS + 1) : line);
}

static struct slice next_word(struct slice *line)
{
	*line = slice_trim(*line);
	return slice_cut(line, ' ');
}

/* BIRD writes "fe80::1%eth0" for a neighbour that has an interface. */
static bool is_neighbor(const struct config_neighbor *neighbor, struct slice address,
			struct slice interface)
{
	struct ip ip;

	return ip_parse(&ip, address) && memcmp(&ip, &neighbor->address, sizeof(ip)) == 0 &&
	       (!neighbor->interface || neighbor->multihop ||
		slice_equal(interface, slice_from_string(neighbor->interface)));
}

static struct slice find_bgp_state(struct slice text, const struct config_neighbor *neighbor)
{
	struct slice state = SLICE("down");

	while (text.length) {
		struct slice value = next_line(&text), label = slice_cut(&value, ':');

		if (slice_equal(label, SLICE("BGP state")))
			state = next_word(&value);
		if (!slice_equal(label, SLICE("Neighbor address")))
			continue;

		struct slice address = slice_trim(slice_cut(&value, '%'));

		if (is_neighbor(neighbor, address, value))
			return state;
	}
	return SLICE("down");
}

static struct slice find_bfd_state(struct slice text, const struct config_neighbor *neighbor)
{
	while (text.length) {
		struct slice line = next_line(&text), address = next_word(&line);
		struct slice interface = next_word(&line);

		if (is_neighbor(neighbor, address, interface))
			return next_word(&line);
	}
	return SLICE("down");
}

static json_t *in_lower_case(struct slice word)
{
	char lower[16];

	word.length = MIN(word.length, sizeof(lower));
	for (size_t i = 0; i < word.length; i++)
		lower[i] = ascii_lower(word.data[i]);
	return json_stringn(lower, word.length);
}

static void forget_questions(struct bird_watch *watch)
{
	for (size_t i = 0; i < BIRD_QUESTION_COUNT; i++) {
		if (watch->fds[i] >= 0)
			close(watch->fds[i]);
		watch->fds[i] = -1;
		buffer_release(&watch->answers[i]);
	}
	watch->is_asking = false;
}

/* `failure` is NULL if BIRD has answered. Where none was ever found, one may run elsewhere. */
static void conclude(struct bird_watch *watch, const char *failure)
{
	struct slice protocols = buffer_slice(&watch->answers[BIRD_PROTOCOLS]);
	struct slice sessions = buffer_slice(&watch->answers[BIRD_BFD_SESSIONS]);
	struct slice assumed = watch->has_found_bird ? SLICE("down") : SLICE("unknown");
	const struct config_anycast *settings = watch->settings;
	json_t *neighbors = json_array();
	char text[INET6_ADDRSTRLEN];

	for (size_t i = 0; i < settings->neighbors.count; i++) {
		const struct config_neighbor *neighbor = &settings->neighbors.items[i];
		struct slice bgp = failure ? assumed : find_bgp_state(protocols, neighbor);
		struct slice bfd = failure ? assumed : find_bfd_state(sessions, neighbor);

		json_array_append_new(
			neighbors,
			json_pack("{so so so}", "address",
				  json_sprintf("%s%s%s", ip_format(&neighbor->address, text).data,
					       neighbor->interface ? "%" : "",
					       neighbor->interface ?: ""),
				  "bgp", in_lower_case(bgp), "bfd",
				  in_lower_case(neighbor->bfd ? bfd : SLICE("off"))));
	}
	json_decref(watch->sessions);
	watch->sessions = json_pack("{so? so}", "problem",
				    failure ? json_sprintf("BIRD does not answer on %s: %s",
							   settings->bird_socket, failure)
					    : NULL,
				    "neighbors", neighbors);
	forget_questions(watch);
}

static void ask_questions(struct bird_watch *watch)
{
	static const char *const commands[] = { [BIRD_PROTOCOLS] = "show protocols all\n",
						[BIRD_BFD_SESSIONS] = "show bfd sessions\n" };

	watch->asked_ms = clock_monotonic_ms();
	watch->is_asking = true;
	for (size_t i = 0; watch->is_asking && i < BIRD_QUESTION_COUNT; i++) {
		watch->fds[i] = ask(watch->settings->bird_socket, commands[i]);
		watch->has_found_bird |= watch->fds[i] >= 0 || errno == ECONNREFUSED;
		if (watch->fds[i] < 0)
			conclude(watch, strerror(errno));
	}
}

static void take_answers(struct bird_watch *watch)
{
	bool is_open = true, is_whole = true;

	for (size_t i = 0; i < BIRD_QUESTION_COUNT; i++) {
		is_open &= receive(watch->fds[i], &watch->answers[i]);
		is_whole &= is_complete(buffer_slice(&watch->answers[i]));
	}
	if (is_whole)
		conclude(watch, NULL);
	else if (!is_open)
		conclude(watch, "it has closed the connection");
	else if (clock_monotonic_ms() - watch->asked_ms >= ANSWER_TIMEOUT_MS)
		conclude(watch, "it hangs");
}

void bird_watch_tend(struct bird_watch *watch)
{
	if (watch->is_asking)
		take_answers(watch);
	if (!watch->is_asking && watch->settings->neighbors.count &&
	    clock_monotonic_ms() - watch->asked_ms >= ASK_INTERVAL_MS)
		ask_questions(watch);
}

void bird_watch_init(struct bird_watch *watch, const struct config_anycast *settings)
{
	*watch = (struct bird_watch){ .settings = settings, .fds = { -1, -1 } };
}

void bird_watch_release(struct bird_watch *watch)
{
	forget_questions(watch);
	json_decref(watch->sessions);
}

static long read_first_port(void)
{
	FILE *file = fopen(PORT_RANGE_FILE, "re");
	char line[32];
	long port = file && fgets(line, sizeof(line), file) ? strtol(line, NULL, 10) : 0;

	if (file)
		(void)fclose(file);
	return port;
}

static bool move_port_range(void)
{
	FILE *file = fopen(PORT_RANGE_FILE, "we");
	bool written = file && fputs(BFD_PORT_RANGE, file) >= 0;

	return file && fclose(file) == 0 && written;
}

/* BIRD drops the command of a client that has gone before it could be greeted. */
static bool restart_bfd(const char *path)
{
	struct pollfd bird = { .fd = ask(path, "restart \"bfd*\"\n"), .events = POLLIN };
	struct buffer answer = { 0 };
	bool done = false;

	if (bird.fd < 0)
		return false;
	while (!done && poll(&bird, 1, ANSWER_TIMEOUT_MS) > 0 && receive(bird.fd, &answer))
		done = is_complete(buffer_slice(&answer));
	close(bird.fd);
	buffer_release(&answer);
	return done;
}

void bird_confine_bfd_ports(const struct config_anycast *settings)
{
	if (!anycast_uses_bfd(settings) || read_first_port() >= FIRST_BFD_PORT)
		return;
	if (!move_port_range())
		log_line("routers may ignore BFD from low ports; set net.ipv4.ip_local_port_range "
			 "to \"" BFD_PORT_RANGE "\", which failed here: %s",
			 strerror(errno));
	else
		log_line("set net.ipv4.ip_local_port_range to \"" BFD_PORT_RANGE "\" for BFD%s",
			 restart_bfd(settings->bird_socket) ? ", and had BIRD take new ports"
							    : "; if BIRD runs already, restart it");
}
