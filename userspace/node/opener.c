#include "node/opener.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/openat2.h>
#include <pthread.h>
#include <search.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "upgrade/launch.h"

#define READ_FLAGS (O_RDONLY | O_CLOEXEC | O_NOCTTY)
#define APPEND_FLAGS (O_WRONLY | O_APPEND | O_CREAT | O_NONBLOCK | O_CLOEXEC | O_NOCTTY)
#define LOG_MODE 0640
/* A question is about a store if it has O_RDWR, and may have these besides. */
#define STORE_FLAGS (O_CREAT | O_EXCL | O_DIRECT)
#define STORE_MODE 0600
/* In the place of flags. */
#define LAUNCH (-1)

struct opener {
	pthread_mutex_t lock;
	int socket;
	pid_t process;
};

/* The answer is an errno, which for 0 comes with a descriptor. */
struct question {
	int flags;
	char path[PATH_MAX];
};

union descriptor_space {
	struct cmsghdr header;
	char bytes[CMSG_SPACE(sizeof(int))];
};

/* Trees of the paths that the configuration named when it was last read. */
struct permits {
	struct config_flags flags;
	void *readable, *appendable, *stores;
};

static int compare_paths(const void *a, const void *b)
{
	return strcmp(a, b);
}

static void permit(void **tree, const char *path)
{
	char *copy = path ? strdup(path) : NULL;
	char **entry = copy ? tsearch(copy, tree, compare_paths) : NULL;

	if (!entry || *entry != copy)
		free(copy);
}

static int permit_and_open(void *permits, const char *path)
{
	permit(&((struct permits *)permits)->readable, path);
	return open(path, READ_FLAGS);
}

static void permit_certificates(struct permits *permits, const struct certificate_list *list)
{
	for (size_t i = 0; i < list->count; i++) {
		permit(&permits->readable, list->items[i].chain);
		permit(&permits->readable, list->items[i].key);
	}
}

/* A log that was once named stays permitted, because the access log changes only at a restart. */
static void read_permits(struct permits *permits)
{
	struct config *config;
	struct error error;

	tdestroy(permits->readable, free);
	tdestroy(permits->stores, free);
	permits->readable = permits->stores = NULL;
	config = config_load(&permits->flags, &error);
	if (!config)
		return;
	permit(&permits->appendable, config->access_log.file);
	permit(&permits->appendable, config->audit_log);
	for (size_t i = 0; i < config->stores.count; i++)
		permit(&permits->stores, config->stores.items[i].path);
	permit_certificates(permits, &config->certificates);
	permit_certificates(permits, &config->admin.certificates);
	for (size_t i = 0; i < config->zones.count; i++)
		permit_certificates(permits, &config->zones.items[i].certificates);
	config_drop(config);
}

static int open_if_permitted(struct permits *permits, const struct question *question)
{
	bool appends = question->flags == APPEND_FLAGS;
	void **tree = appends ? &permits->appendable : &permits->readable;

	if (!tfind(question->path, tree, compare_paths))
		read_permits(permits);
	if (!tfind(question->path, tree, compare_paths)) {
		errno = EACCES;
		return -1;
	}
	/* The node's user may own a log's directory, and must not lead root elsewhere by a link. */
	return open(question->path, appends ? APPEND_FLAGS | O_NOFOLLOW : READ_FLAGS, LOG_MODE);
}

static void send_answer(int socket, int fd)
{
	int cause = fd < 0 ? errno : 0;
	union descriptor_space space = { .bytes = { 0 } };
	struct iovec part = { &cause, sizeof(cause) };
	struct msghdr message = { .msg_iov = &part, .msg_iovlen = 1 };

	if (fd >= 0) {
		space.header.cmsg_len = CMSG_LEN(sizeof(fd));
		space.header.cmsg_level = SOL_SOCKET;
		space.header.cmsg_type = SCM_RIGHTS;
		memcpy(CMSG_DATA(&space.header), &fd, sizeof(fd));
		message.msg_control = &space;
		message.msg_controllen = sizeof(space);
	}
	sendmsg(socket, &message, MSG_NOSIGNAL);
	if (fd >= 0)
		close(fd);
}

/* The node's user may own a store's directory, so only root's links under /dev are followed. */
static int open_store(const struct question *question)
{
	struct slice path = slice_from_string(question->path);
	bool is_device = slice_starts_with(path, SLICE("/dev/")) &&
			 !slice_starts_with(path, SLICE("/dev/shm/"));
	int flags = O_RDWR | O_CLOEXEC | O_NOCTTY | (question->flags & STORE_FLAGS);
	struct open_how how = { .flags = (unsigned)(flags & O_CREAT ? flags | O_EXCL : flags),
				.mode = flags & O_CREAT ? STORE_MODE : 0,
				.resolve = is_device ? 0 : RESOLVE_NO_SYMLINKS };
	struct stat status;

	if (stat(question->path, &status) == 0 && !S_ISREG(status.st_mode) &&
	    !S_ISBLK(status.st_mode)) {
		errno = ENOTBLK;
		return -1;
	}
	return (int)syscall(SYS_openat2, AT_FDCWD, question->path, &how, sizeof(how));
}

/* A disk may hang, so a process of its own opens it. This gives the socket on which that answers.
 */
static int delegate_store(int socket, struct permits *permits, const struct question *question)
{
	int ends[2];

	read_permits(permits);
	if (!tfind(question->path, &permits->stores, compare_paths)) {
		errno = EACCES;
		return -1;
	}
	if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) != 0)
		return -1;
	if (fork() == 0) {
		close(socket);
		send_answer(ends[1], open_store(question));
		_exit(0);
	}
	close(ends[1]);
	return ends[0];
}

static int launch(void)
{
	int ends[2];

	if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) != 0)
		return -1;

	bool started = launch_start(ends[1]) > 0;
	int cause = errno;

	close(ends[1]);
	if (!started)
		close(ends[0]);
	errno = cause;
	return started ? ends[0] : -1;
}

static int answer(int socket, struct permits *permits, const struct question *question)
{
	if (question->flags == LAUNCH)
		return launch();
	return question->flags & O_RDWR ? delegate_store(socket, permits, question)
					: open_if_permitted(permits, question);
}

/* Ends when the node closes its end, whether it stopped or died. */
static _Noreturn void answer_questions(int socket, const struct config_flags *flags)
{
	struct permits permits = { .flags = *flags };
	struct question question;

	prctl(PR_SET_NAME, "ringside-opener");
	(void)signal(SIGCHLD, SIG_IGN);
	/* In an upgrade, the node has its sockets already. */
	close_range(STDERR_FILENO + 1, (unsigned)socket - 1, 0);
	close_range((unsigned)socket + 1, UINT_MAX, 0);
	permits.flags.open_file = permit_and_open;
	permits.flags.context = &permits;
	read_permits(&permits);
	while (recv(socket, &question, sizeof(question), 0) == sizeof(question)) {
		question.path[sizeof(question.path) - 1] = '\0';
		send_answer(socket, answer(socket, &permits, &question));
	}
	_exit(0);
}

struct opener *opener_start(const struct config_flags *flags, struct error *error)
{
	struct opener *opener = malloc(sizeof(*opener));
	int ends[2];

	if (!opener || socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) != 0) {
		error_format(error, "cannot prepare to drop root: %s", strerror(errno));
		free(opener);
		return NULL;
	}
	*opener = (struct opener){ PTHREAD_MUTEX_INITIALIZER, ends[0], fork() };
	if (opener->process == 0) {
		close(ends[0]);
		answer_questions(ends[1], flags);
	}
	if (opener->process < 0) {
		error_format(error, "cannot start a process: %s; raise the limit on processes",
			     strerror(errno));
		opener_stop(opener);
		opener = NULL;
	}
	close(ends[1]);
	return opener;
}

void opener_stop(struct opener *opener)
{
	if (!opener)
		return;
	close(opener->socket);
	if (opener->process > 0)
		waitpid(opener->process, NULL, 0);
	free(opener);
}

static int receive_answer(int socket)
{
	union descriptor_space space;
	int cause = EACCES, fd = -1;
	struct iovec part = { &cause, sizeof(cause) };
	struct msghdr message = { .msg_iov = &part,
				  .msg_iovlen = 1,
				  .msg_control = &space,
				  .msg_controllen = sizeof(space) };

	if (recvmsg(socket, &message, MSG_CMSG_CLOEXEC) > 0 && CMSG_FIRSTHDR(&message))
		memcpy(&fd, CMSG_DATA(&space.header), sizeof(fd));
	errno = cause ?: EMFILE; /* the kernel leaves out a descriptor that there is no room for */
	return fd;
}

static int ask(struct opener *opener, const char *path, int flags)
{
	struct question question = { .flags = flags };
	int fd = -1;

	memcpy(question.path, path, strnlen(path, sizeof(question.path) - 1));
	pthread_mutex_lock(&opener->lock);
	if (send(opener->socket, &question, sizeof(question), MSG_NOSIGNAL) > 0)
		fd = receive_answer(opener->socket);
	else
		errno = EACCES;
	pthread_mutex_unlock(&opener->lock);
	return fd;
}

static int open_or_ask(struct opener *opener, const char *path, int flags)
{
	int fd = open(path, flags, LOG_MODE);

	return fd < 0 && errno == EACCES && opener ? ask(opener, path, flags) : fd;
}

int opener_read(void *opener, const char *path)
{
	return open_or_ask(opener, path, READ_FLAGS);
}

int opener_append(struct opener *opener, const char *path)
{
	return open_or_ask(opener, path, APPEND_FLAGS);
}

int opener_launch(struct opener *opener)
{
	return ask(opener, "", LAUNCH);
}

int opener_open_store(struct opener *opener, const char *path, int flags)
{
	errno = EACCES;

	int socket = opener ? ask(opener, path, flags) : -1;

	if (socket < 0)
		return -1;

	int fd = receive_answer(socket);
	int cause = errno;

	close(socket);
	errno = cause;
	return fd;
}
