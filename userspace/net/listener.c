#include "net/listener.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/log.h"
#include "base/metrics.h"
#include "upgrade/inheritance.h"

#define BACKLOG 65535 /* the kernel lowers it to net.core.somaxconn */
#define ACCEPTS_PER_TURN 64
#define SHORTAGE_PAUSE_MS 50
#define TAKE_OVER_POLL_MS 5
#define NAME_BYTES 160
#define SOCKET_FLAGS (SOCK_NONBLOCK | SOCK_CLOEXEC)

/* A killed process's sockets go on listening until the kernel has torn its io_uring down. */
#define IN_USE_RETRIES 100
#define IN_USE_PAUSE_US 10000

METRIC_COUNTER(connections_shed, "ringside_connections_shed_total", "",
	       "Connections closed on arrival for lack of descriptors.");

/*
 * It polls and calls accept4 itself. A multishot accept would need a getpeername for each
 * connection anyway, and could not be paced or stopped at an exact point.
 */
struct listener {
	int fd;
	int spare_fd; /* given up for a moment to take a connection that must be shed */
	listener_callback *accepted;
	void *context;
	struct operation poll;
	bool polling;
	bool awaits_take_over;
	struct task task;
	struct timer pause;
};

static bool enable(int fd, int level, int option)
{
	return setsockopt(fd, level, option, &(int){ 1 }, sizeof(int)) == 0;
}

static bool bind_patiently(int fd, const struct address *address)
{
	for (int retries = 0; bind(fd, &address->any, address_size(address)); retries++) {
		if (errno != EADDRINUSE || retries == IN_USE_RETRIES)
			return false;
		usleep(IN_USE_PAUSE_US);
	}
	return true;
}

/*
 * The first socket binds before it allows sharing, so it fails if another process has the port, and
 * for port 0 gets one that nobody shares. One that shares with the former process of an upgrade
 * does not listen yet, or it would take clients from there and leave them waiting.
 */
static bool bind_shared(int fd, struct address *address, bool first, bool listens)
{
	socklen_t size = address_size(address);

	return enable(fd, SOL_SOCKET, SO_REUSEADDR) && enable(fd, IPPROTO_TCP, TCP_NODELAY) &&
	       (address->any.sa_family != AF_INET6 || enable(fd, IPPROTO_IPV6, IPV6_V6ONLY)) &&
	       (first || enable(fd, SOL_SOCKET, SO_REUSEPORT)) && bind_patiently(fd, address) &&
	       enable(fd, SOL_SOCKET, SO_REUSEPORT) && (!listens || !listen(fd, BACKLOG)) &&
	       !getsockname(fd, &address->any, &size);
}

static const char *bind_cure(int code)
{
	switch (code) {
	case EADDRINUSE:
		return "stop the process that listens there, or choose another port";
	case EACCES:
		return "choose a port from 1024 up, or start as root or with CAP_NET_BIND_SERVICE";
	case EMFILE:
	case ENFILE:
		return "raise the limit on open files (ulimit -n)";
	default:
		return "choose an address that this host has";
	}
}

void listener_close(int fd)
{
	inheritance_withdraw(fd);
	close(fd);
}

/* What an upgrade knows an address's sockets by. Those of port 0 go by the order of binding. */
static void name_address(const struct address *address, char name[NAME_BYTES])
{
	static atomic_uint unnumbered_count;
	char text[ADDRESS_TEXT_BYTES];
	unsigned port = address_port(address);

	(void)snprintf(name, NAME_BYTES, "tcp %u %s %u", port, address_format(address, text).data,
		       port ? 0 : ++unnumbered_count);
}

static bool former_has_port(const struct address *address)
{
	char prefix[NAME_BYTES];

	(void)snprintf(prefix, sizeof(prefix), "tcp %u ", address_port(address));
	return address_port(address) && inheritance_has_any(prefix);
}

static bool take_or_bind(const char *name, struct address *address, int *fd, bool first,
			 bool *joins_former)
{
	*fd = inheritance_take(name);
	if (*fd >= 0) {
		*joins_former = true;
		return !getsockname(*fd, &address->any, &(socklen_t){ address_size(address) });
	}
	*fd = socket(address->any.sa_family, SOCK_STREAM | SOCKET_FLAGS, 0);
	return *fd >= 0 && bind_shared(*fd, address, first && !*joins_former, !*joins_former);
}

static bool bind_named(const char *name, struct address *address, int *fds, size_t count,
		       struct error *error)
{
	bool joins_former = former_has_port(address);
	char text[ADDRESS_TEXT_BYTES];

	for (size_t i = 0; i < count; i++) {
		if (take_or_bind(name, address, &fds[i], i == 0, &joins_former)) {
			inheritance_offer(name, fds[i]);
			continue;
		}

		int code = errno;

		for (size_t opened = 0; opened <= i; opened++) {
			if (fds[opened] >= 0)
				listener_close(fds[opened]);
			fds[opened] = -1;
		}
		return error_set(error, "cannot listen on %s: %s; %s",
				 address_format(address, text).data, strerror(code),
				 bind_cure(code));
	}
	return true;
}

bool listener_bind(struct address *address, int *fds, size_t count, struct error *error)
{
	char name[NAME_BYTES];

	name_address(address, name);
	return bind_named(name, address, fds, count, error);
}

int *listener_bind_group(struct address *address, size_t *count, struct error *error)
{
	char name[NAME_BYTES];

	name_address(address, name);
	*count = MAX(*count, inheritance_count(name));

	int *fds = calloc(*count, sizeof(*fds));

	if (!fds)
		error_format(error, "out of memory");
	else if (bind_named(name, address, fds, *count, error))
		return fds;
	free(fds);
	return NULL;
}

static bool is_abandoned(const struct sockaddr_un *address)
{
	int probe = socket(AF_UNIX, SOCK_STREAM | SOCKET_FLAGS, 0);
	bool refused = probe >= 0 &&
		       connect(probe, (const struct sockaddr *)address, sizeof(*address)) &&
		       errno == ECONNREFUSED;

	if (probe >= 0)
		close(probe);
	return refused;
}

static bool clear_unix_path(const struct sockaddr_un *address, struct error *error)
{
	const char *path = address->sun_path;
	struct stat status;

	if (lstat(path, &status))
		return true;
	if (!S_ISSOCK(status.st_mode))
		return error_set(error, "%s exists and is not a socket; choose another path", path);
	for (int retries = 0; !is_abandoned(address); retries++) {
		if (retries == IN_USE_RETRIES)
			return error_set(error,
					 "%s is in use by another process; stop it, or choose "
					 "another path",
					 path);
		usleep(IN_USE_PAUSE_US);
	}
	unlink(path);
	return true;
}

static int bind_unix(const char *path, mode_t mode, struct error *error)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	size_t length = strlen(path);

	if (!length || length >= sizeof(address.sun_path)) {
		error_format(error,
			     "a socket's path takes 1 to %zu bytes; choose another than \"%s\"",
			     sizeof(address.sun_path) - 1, path);
		return -1;
	}
	memcpy(address.sun_path, path, length);
	if (!clear_unix_path(&address, error))
		return -1;

	int fd = socket(AF_UNIX, SOCK_STREAM | SOCKET_FLAGS, 0);

	/* Nobody can connect before listen(), so the mode is in place in time. */
	if (fd >= 0 && !bind(fd, (struct sockaddr *)&address, sizeof(address)) &&
	    !chmod(path, mode) && !listen(fd, BACKLOG))
		return fd;
	error_format(error, "cannot listen on %s: %s; choose a path in a writable directory", path,
		     strerror(errno));
	if (fd >= 0)
		close(fd);
	return -1;
}

static const char *name_path(const char *path, char name[NAME_BYTES])
{
	(void)snprintf(name, NAME_BYTES, "unix %s", path);
	return name;
}

int listener_bind_unix(const char *path, mode_t mode, struct error *error)
{
	char name[NAME_BYTES];
	int fd = inheritance_take(name_path(path, name));

	if (fd < 0)
		fd = bind_unix(path, mode, error);
	if (fd >= 0)
		inheritance_offer(name, fd);
	return fd;
}

void listener_unlink(const char *path)
{
	char name[NAME_BYTES];

	if (!inheritance_is_shared(name_path(path, name)))
		unlink(path);
}

static void keep_spare(struct listener *listener)
{
	if (listener->spare_fd < 0)
		listener->spare_fd = open("/", O_PATH | O_CLOEXEC);
}

/* A client that is turned away at once can try elsewhere; one left in the backlog only waits. */
static int shed_one(struct listener *listener)
{
	if (listener->spare_fd < 0)
		return EMFILE;
	close(listener->spare_fd);
	listener->spare_fd = -1;

	int fd = accept4(listener->fd, NULL, NULL, SOCKET_FLAGS);
	int code = fd < 0 ? errno : 0;

	if (fd >= 0) {
		close(fd);
		metric_add(&connections_shed, 1);
		log_throttled("out of descriptors, so new connections are being closed; raise the "
			      "limit on open files (ulimit -n)");
	}
	keep_spare(listener);
	return code;
}

static uid_t peer_uid(int fd)
{
	struct ucred credentials = { .uid = (uid_t)-1 };

	getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &credentials, &(socklen_t){ sizeof(credentials) });
	return credentials.uid;
}

/* Returns 0 if more may be waiting, or the errno that stopped it. */
static int accept_some(struct listener *listener, unsigned limit)
{
	int code = 0;

	for (unsigned i = 0; i < limit && (!code || code == ECONNABORTED); i++) {
		struct address peer = { 0 };
		socklen_t size = sizeof(peer);
		int fd = accept4(listener->fd, &peer.any, &size, SOCKET_FLAGS);

		code = fd < 0 ? errno : 0;
		if (fd >= 0 && peer.any.sa_family == AF_UNIX)
			peer.local.uid = peer_uid(fd);
		if (fd >= 0)
			listener->accepted(listener->context, fd, &peer);
		else if (code == EMFILE || code == ENFILE)
			code = shed_one(listener);
	}
	return code;
}

static void serve(struct task *task)
{
	struct listener *listener = CONTAINER_OF(task, struct listener, task);

	if (inheritance_is_pending()) {
		timer_start(&listener->pause, TAKE_OVER_POLL_MS);
		return;
	}
	/* Listening again also makes this process the peer of a Unix socket's callers. */
	if (listener->awaits_take_over && listen(listener->fd, BACKLOG) != 0)
		log_line("cannot listen on a socket after the upgrade: %s", strerror(errno));
	listener->awaits_take_over = false;
	keep_spare(listener);

	int code = accept_some(listener, ACCEPTS_PER_TURN);

	/* The socket stays readable through a shortage, so polling it would spin. */
	if (code && code != EAGAIN) {
		timer_start(&listener->pause, SHORTAGE_PAUSE_MS);
		return;
	}
	listener->polling = true;
	io_uring_prep_poll_add(loop_prepare(&listener->poll), listener->fd, POLLIN);
}

static void destroy(struct listener *listener)
{
	listener_close(listener->fd);
	if (listener->spare_fd >= 0)
		close(listener->spare_fd);
	free(listener);
}

static void complete_poll(struct operation *operation, int result, unsigned flags)
{
	struct listener *listener = CONTAINER_OF(operation, struct listener, poll);

	(void)result, (void)flags;
	listener->polling = false;
	if (listener->accepted)
		task_schedule(&listener->task);
	else
		destroy(listener);
}

struct listener *listener_start(int fd, listener_callback *accepted, void *context)
{
	struct listener *listener = malloc(sizeof(*listener));

	if (!listener) {
		listener_close(fd);
		return NULL;
	}
	*listener = (struct listener){ .fd = fd,
				       .spare_fd = -1,
				       .awaits_take_over = inheritance_is_pending(),
				       .accepted = accepted,
				       .context = context,
				       .poll.complete = complete_poll };
	task_init(&listener->task, serve);
	timer_init(&listener->pause, &listener->task);
	task_schedule(&listener->task);
	return listener;
}

void listener_stop(struct listener *listener)
{
	if (!inheritance_is_pending())
		accept_some(listener, BACKLOG);

	/* The poll keeps the socket open until it ends; this stops all listening on it now. */
	if (!inheritance_is_pending() && !inheritance_has_passed())
		shutdown(listener->fd, SHUT_RD);
	listener->accepted = NULL;
	timer_stop(&listener->pause);
	task_cancel(&listener->task);
	if (listener->polling)
		loop_cancel(&listener->poll);
	else
		destroy(listener);
}
