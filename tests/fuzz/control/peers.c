/* What precedes a peer's requests, and the slot that a request belongs to. */
#include <arpa/inet.h>
#include <stdio.h>
#include <unistd.h>

#include "cluster/view.h"
#include "http/announcement.h"
#include "parts.h"

static struct slice announcement_of(const struct address *client, struct arena *arena)
{
	const uint32_t *words = client->v6.sin6_addr.s6_addr32;

	if (client->any.sa_family == AF_INET)
		return arena_printf(arena, "CLIENT %024x%08x\r\n", 0xffff,
				    ntohl(client->v4.sin_addr.s_addr));
	return arena_printf(arena, "CLIENT %08x%08x%08x%08x\r\n", ntohl(words[0]), ntohl(words[1]),
			    ntohl(words[2]), ntohl(words[3]));
}

/* Only whole lines are taken, and the last says who the client is. */
void try_announcements(struct slice input, struct arena *arena)
{
	struct slice text = fuzz_with_crlf(input, arena);
	struct address client = { 0 };
	struct stream_group group;
	struct task owner;
	int fds[2];

	assert(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, fds) == 0);
	assert(write(fds[1], text.data, text.length) == (ssize_t)text.length);
	close(fds[1]);
	task_init(&owner, fuzz_stop_loop);
	stream_group_init(&group);

	struct stream *stream = stream_accept(fds[0], &client, NULL, &group, &owner);

	while (stream_input(stream) == STREAM_INPUT_OPEN)
		loop_run();
	assert(http_take_announcements(stream, &client) == HTTP1_DONE);
	text.length -= stream_peek(stream).length;
	assert(!text.length == !client.any.sa_family);
	if (text.length) {
		struct slice line = announcement_of(&client, arena);

		assert(text.length % line.length == 0);
		assert(slice_equal_nocase(slice_skip(text, text.length - line.length), line));
	}
	group.emptied = &owner;
	stream_close(stream, STREAM_RESET);
	while (group.count)
		loop_run();
	task_cancel(&owner);
}

/* A host and a path. A query has no say. */
void try_shard(struct slice input, struct arena *arena)
{
	struct slice host = fuzz_take_line(&input, arena), path = fuzz_take_line(&input, arena);

	assert(cluster_slot(host, path) ==
	       cluster_slot(host, ARENA_JOIN(arena, path, SLICE("?a/b"))));
}
