#include "upgrade/channel.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"

#define MAX_MESSAGE_BYTES (16 * KIB)

union descriptor_space {
	struct cmsghdr header;
	char bytes[CMSG_SPACE(sizeof(int))];
};

bool channel_pair(int ends[2], struct error *error)
{
	return socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) == 0 ||
	       error_set(error, "cannot make a socket: %s", strerror(errno));
}

bool channel_send(int channel, json_t *body, int fd)
{
	char text[MAX_MESSAGE_BYTES];
	union descriptor_space space = { .bytes = { 0 } };
	struct iovec part = { text, body ? json_dumpb(body, text, sizeof(text), JSON_COMPACT) : 0 };
	struct msghdr message = { .msg_iov = &part, .msg_iovlen = 1 };
	ssize_t sent;

	json_decref(body);
	if (!part.iov_len || part.iov_len > sizeof(text))
		return false;
	if (fd >= 0) {
		space.header.cmsg_len = CMSG_LEN(sizeof(fd));
		space.header.cmsg_level = SOL_SOCKET;
		space.header.cmsg_type = SCM_RIGHTS;
		memcpy(CMSG_DATA(&space.header), &fd, sizeof(fd));
		message.msg_control = &space;
		message.msg_controllen = sizeof(space);
	}
	do
		sent = sendmsg(channel, &message, MSG_NOSIGNAL);
	while (sent < 0 && errno == EINTR);
	return sent > 0;
}

bool channel_say(int channel, const char *type)
{
	return channel_send(channel, json_pack("{ss}", "type", type), -1);
}

int channel_wrap_bytes(struct slice bytes)
{
	int fd = memfd_create("ringside-handover", MFD_CLOEXEC);

	if (fd < 0 || write(fd, bytes.data, bytes.length) == (ssize_t)bytes.length)
		return fd;
	close(fd);
	return -1;
}

struct blob *channel_unwrap_bytes(int fd, size_t limit)
{
	struct stat status;

	if (fd < 0 || fstat(fd, &status) != 0 || (uint64_t)status.st_size > limit)
		return NULL;

	struct blob *blob = blob_create((size_t)status.st_size);

	if (!blob || pread(fd, blob->data, blob->size, 0) == status.st_size)
		return blob;
	blob_drop(blob);
	return NULL;
}

bool channel_send_bytes(int channel, json_t *body, struct slice bytes)
{
	int fd = channel_wrap_bytes(bytes);

	if (fd < 0) {
		json_decref(body);
		return false;
	}

	bool sent = channel_send(channel, body, fd);

	close(fd);
	return sent;
}

static bool await_input(int channel, int64_t deadline_ms)
{
	struct pollfd input = { .fd = channel, .events = POLLIN };

	do {
		if (poll(&input, 1, (int)MIN(MAX(deadline_ms - clock_monotonic_ms(), 0), INT_MAX)) >
		    0)
			return true;
	} while (clock_monotonic_ms() < deadline_ms);
	return false;
}

enum channel_result channel_receive(int channel, struct message *message, int64_t deadline_ms)
{
	char text[MAX_MESSAGE_BYTES];
	union descriptor_space space;
	struct iovec part = { text, sizeof(text) };
	struct msghdr header;
	ssize_t length;

	*message = (struct message){ .fd = -1 };
	do {
		if (!await_input(channel, deadline_ms))
			return CHANNEL_SILENT;
		header = (struct msghdr){ .msg_iov = &part,
					  .msg_iovlen = 1,
					  .msg_control = &space,
					  .msg_controllen = CMSG_LEN(sizeof(int)) };
		length = recvmsg(channel, &header, MSG_CMSG_CLOEXEC | MSG_DONTWAIT);
		/* A peer that closed with input unread causes a reset, ahead of its last words. */
	} while (length < 0 && (errno == EINTR || errno == EAGAIN || errno == ECONNRESET));
	if (length <= 0)
		return CHANNEL_CLOSED;
	if (CMSG_FIRSTHDR(&header))
		memcpy(&message->fd, CMSG_DATA(&space.header), sizeof(message->fd));
	message->body = json_loadb(text, (size_t)length, 0, NULL);
	return CHANNEL_MESSAGE;
}

void message_release(struct message *message)
{
	json_decref(message->body);
	if (message->fd >= 0)
		close(message->fd);
	*message = (struct message){ .fd = -1 };
}

const char *message_text(const struct message *message, const char *name)
{
	return json_string_value(json_object_get(message->body, name)) ?: "";
}

int64_t message_number(const struct message *message, const char *name)
{
	return json_integer_value(json_object_get(message->body, name));
}

bool message_flag(const struct message *message, const char *name)
{
	return json_is_true(json_object_get(message->body, name));
}

bool message_is(const struct message *message, const char *type)
{
	return strcmp(message_text(message, "type"), type) == 0;
}

int message_take_descriptor(struct message *message)
{
	int fd = message->fd;

	message->fd = -1;
	return fd;
}

struct blob *message_bytes(const struct message *message, size_t limit)
{
	return channel_unwrap_bytes(message->fd, limit);
}
