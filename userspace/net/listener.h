/* Listening sockets: bound on any thread, while privileged, and then served by a loop. */
#pragma once

#include <sys/types.h>

#include "net/address.h"
#include "net/loop.h"

/*
 * Opens `count` sockets that share `address`, one for each worker, or none. Port 0 is replaced by
 * the port that was taken. An address that another process listens on is refused. An IPv6 address
 * takes only IPv6.
 */
bool listener_bind(struct address *address, int *fds, size_t count, struct error *error);

/*
 * The same into a new array, or NULL. It raises `count` if an upgrade has brought more sockets,
 * since closing one would reset the connections that wait there.
 */
int *listener_bind_group(struct address *address, size_t *count, struct error *error);

/* For a socket that no listener has taken. */
void listener_close(int fd);

/*
 * Returns a Unix socket with these permissions, or -1. It replaces a socket that nothing listens
 * on, and no other file.
 */
int listener_bind_unix(const char *path, mode_t mode, struct error *error);

/* Removes that path, unless another process of an upgrade listens there too. */
void listener_unlink(const char *path);

struct listener;

/* Given each connection's non-blocking socket, which it must close. */
typedef void listener_callback(void *context, int fd, const struct address *peer);

/*
 * Takes `fd`, and closes it on returning NULL for lack of memory. While the process is out of
 * descriptors, connections are closed as they arrive. In an upgrade, it accepts nothing until this
 * process has taken over.
 */
struct listener *listener_start(int fd, listener_callback *accepted, void *context);

/* Hands over the connections that are already waiting, during the call, then frees the listener. */
void listener_stop(struct listener *listener);
