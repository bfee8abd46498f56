/* A loop that a test turns by hand, with sockets and certificates to use on it. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "net/stream.h"

#define RIG_PATIENCE_MS 20000

#define rig_test(test) cmocka_unit_test_setup_teardown(test, rig_set_up, rig_tear_down)

#define rig_run_until(condition)                                                                  \
	for (int64_t rig_deadline_ms = loop_now_ms() + RIG_PATIENCE_MS; !(condition); rig_turn()) \
	assert_true(loop_now_ms() < rig_deadline_ms)

int rig_set_up(void **state);
int rig_tear_down(void **state);

/* Lets the loop look for I/O once, without waiting. */
void rig_turn(void);

/* A task that counts how often it has run. */
struct rig_task {
	struct task task;
	unsigned runs;
};

struct task *rig_task_init(struct rig_task *counter);

/* A listening socket on a free port of the loopback address. */
int rig_listen(struct address *address);

/* These give non-blocking sockets. */
int rig_connect(const struct address *address);
int rig_accept(int listener);

/* Turns the loop until `count` bytes have come, or the end. Returns how many, or -errno. */
ssize_t rig_receive(int fd, char *bytes, size_t count);

/* The byte at an offset of the data that tests send. */
char rig_pattern(size_t offset);

/* Such data, in a blob and in a file. */
struct blob *rig_blob(size_t size);
int rig_file(size_t size);

/* A self-signed certificate; `names` is like "DNS:a.test,IP:127.0.0.1". */
struct rig_identity {
	struct slice chain, key;
	char ca_file[32];
	int ca_fd;
	char text[2][2048];
};

void rig_identity_init(struct rig_identity *identity, const char *names);
void rig_identity_release(struct rig_identity *identity);
