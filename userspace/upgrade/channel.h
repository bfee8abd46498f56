/*
 * How the processes of an upgrade talk: each message is a JSON object with a "type", and may carry
 * one descriptor. Unknown types and members are ignored, so only a change of meaning needs a new
 * version. Calls wait, and any number of threads may send at once.
 */
#pragma once

#include <jansson.h>

#include "base/blob.h"
#include "base/error.h"

#define CHANNEL_VERSION 1
#define CHANNEL_FOREVER INT64_MAX

struct message {
	json_t *body;
	int fd; /* -1 without one */
};

bool channel_pair(int ends[2], struct error *error);

/* Takes `body`, and fails for NULL. `fd` may be -1, and stays the caller's. */
bool channel_send(int channel, json_t *body, int fd);

/* Sends a message that has only a type. */
bool channel_say(int channel, const char *type);

/* The message has `bytes` in a file of its own, for message_bytes(). */
bool channel_send_bytes(int channel, json_t *body, struct slice bytes);

enum channel_result {
	CHANNEL_MESSAGE, /* which needs releasing */
	CHANNEL_SILENT, /* until the deadline, which is on the monotonic clock */
	CHANNEL_CLOSED,
};

enum channel_result channel_receive(int channel, struct message *message, int64_t deadline_ms);

void message_release(struct message *message);

/* What is missing, or of another type, is "", 0 or false. */
const char *message_text(const struct message *message, const char *name);
int64_t message_number(const struct message *message, const char *name);
bool message_flag(const struct message *message, const char *name);
bool message_is(const struct message *message, const char *type);

/* The descriptor, which the caller then owns, or -1. */
int message_take_descriptor(struct message *message);

/* NULL if it has none or more than `limit`, and without memory. */
struct blob *message_bytes(const struct message *message, size_t limit);

/* A file in memory with these contents, or -1; and the contents of one, or NULL. */
int channel_wrap_bytes(struct slice bytes);
struct blob *channel_unwrap_bytes(int fd, size_t limit);
