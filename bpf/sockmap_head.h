/*
 * Finds the slot of a request. It need only be sure that a segment is one whole head without a
 * body, and of what the daemon would hash: the owner parses the head in earnest.
 */
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_helpers.h>

#include "sockmap_maps.h"

/* Not a reason: the segment goes on to the next step. */
#define UNDECIDED SOCKMAP_REASON_COUNT

enum {
	GO_ON,
	STOP
}; /* for bpf_loop() */

/* Setting this bit in each byte lowers letters, and leaves ':' and '-' as they are. */
#define LOWER_CASE 0x2020202020202020ULL

/* Whether a word, with these bits set, begins with a literal of at most eight bytes. */
#define BEGINS(word, bits, text) begins((word) | (bits), text "\0\0\0\0\0\0\0", sizeof(text) - 1)

static __always_inline __u64 load_word(const void *bytes)
{
	__u64 word;

	__builtin_memcpy(&word, bytes, sizeof(word));
	return word;
}

static __always_inline bool begins(__u64 word, const char *text, int length)
{
	__u64 mask = load_word(&"\xff\xff\xff\xff\xff\xff\xff\xff\0\0\0\0\0\0\0"[8 - length]);

	return (word & mask) == load_word(text);
}

/* The mask changes no index in use. The barrier keeps it in the code, for the verifier to see. */
static __always_inline __u64 within(__u64 index, __u64 count)
{
	barrier_var(index);
	return index & (count - 1);
}

static __always_inline __u8 byte_at(const struct sockmap_session *session, __u32 at)
{
	return session->head[within(at, SOCKMAP_MAX_HEAD_BYTES)];
}

static __always_inline __u64 word_at(const struct sockmap_session *session, __u32 at)
{
	return load_word(&session->head[within(at, SOCKMAP_MAX_HEAD_BYTES)]);
}

static __always_inline long stop(struct sockmap_session *session, enum sockmap_reason reason)
{
	session->scan.reason = reason;
	return STOP;
}

/* `reason` is the result if no step stops. */
static __always_inline enum sockmap_reason scan(struct sockmap_session *session, __u32 count,
						void *step, enum sockmap_reason reason)
{
	session->scan.reason = reason;
	bpf_loop(count, step, &session, 0);
	return session->scan.reason;
}

static long scan_target(__u32 index, struct sockmap_session **context)
{
	struct sockmap_session *session = *context;
	struct sockmap_scan *found = &session->scan;
	__u32 at = found->path_at + index;
	__u8 byte = byte_at(session, at);

	if (byte == ' ') {
		found->target_end = at;
		return stop(session, UNDECIDED);
	}
	if (byte < ' ' || byte > '~' || byte == '#')
		return stop(session, SOCKMAP_REASON_path);
	if (byte == '?' && !found->query_at)
		found->query_at = at;
	if (found->query_at)
		return GO_ON;
	if (byte == '%' || byte == '\\' ||
	    (found->directory_end == at && (byte == '.' || byte == '/')))
		return stop(session, SOCKMAP_REASON_path);
	if (byte == '/')
		found->directory_end = at + 1;
	return GO_ON;
}

static long scan_fields(__u32 index, struct sockmap_session **context)
{
	struct sockmap_session *session = *context;
	__u32 at = session->scan.target_end + index;

	if (byte_at(session, at) != '\n')
		return GO_ON;
	if (byte_at(session, at - 1) != '\r')
		return stop(session, SOCKMAP_REASON_syntax);
	if (at + 3 > session->head_length)
		return stop(session, SOCKMAP_REASON_split);

	__u64 line = word_at(session, at + 1);

	if (BEGINS(line, 0, "\r\n"))
		return stop(session,
			    at + 3 == session->head_length ? UNDECIDED : SOCKMAP_REASON_pipelined);
	if (at + 1 + sizeof(line) > session->head_length)
		return GO_ON;
	if (BEGINS(line, LOWER_CASE, "content-") || BEGINS(line, LOWER_CASE, "transfer") ||
	    BEGINS(line, LOWER_CASE, "upgrade:") || BEGINS(line, LOWER_CASE, "expect:"))
		return stop(session, SOCKMAP_REASON_body);
	if (!BEGINS(line, LOWER_CASE, "host: "))
		return GO_ON;
	if (session->scan.host_at)
		return stop(session, SOCKMAP_REASON_host);
	session->scan.host_at = at + sizeof("host: ");
	return GO_ON;
}

/* The head ends in CR LF, so a value that differs does so before the end. */
static long scan_host(__u32 index, struct sockmap_session **context)
{
	struct sockmap_session *session = *context;
	__u8 byte = byte_at(session, session->scan.host_at + index);

	if (byte != session->host[within(index, SOCKMAP_MAX_HOST_BYTES)])
		return stop(session, SOCKMAP_REASON_host);
	session->key.bytes[within(index, SHARD_KEY_MAX_BYTES)] =
		byte >= 'A' && byte <= 'Z' ? byte - 'A' + 'a' : byte;
	return GO_ON;
}

static long copy_path(__u32 index, struct sockmap_session **context)
{
	struct sockmap_session *session = *context;

	session->key.bytes[within(session->name_length + index, SHARD_KEY_MAX_BYTES)] =
		byte_at(session, session->scan.path_at + index);
	return GO_ON;
}

static __always_inline enum sockmap_reason read_request_line(struct sockmap_session *session)
{
	struct sockmap_scan *found = &session->scan;
	__u64 start = word_at(session, 0);
	enum sockmap_reason reason;

	if (session->head_length < sizeof(start))
		return SOCKMAP_REASON_split;
	if (!BEGINS(start, 0, "GET /") && !BEGINS(start, 0, "HEAD /"))
		return SOCKMAP_REASON_syntax;
	*found = (struct sockmap_scan){ .path_at = session->head[0] == 'G' ? 4 : 5 };
	reason = scan(session, session->head_length - found->path_at, scan_target,
		      SOCKMAP_REASON_split);
	if (reason != UNDECIDED)
		return reason;
	if (found->target_end + sizeof(" HTTP/1.1\r") > session->head_length)
		return SOCKMAP_REASON_split;
	if (!BEGINS(word_at(session, found->target_end + 1), 0, "HTTP/1.1") ||
	    byte_at(session, found->target_end + sizeof("HTTP/1.1")) != '\r')
		return SOCKMAP_REASON_syntax;
	return UNDECIDED;
}

/* Global, so that it is verified once and not for each way to it. */
__noinline int hash_key(const struct shard_key *key)
{
	return key ? shard_slot(shard_hash(key)) : 0;
}

/* With UNDECIDED, `slot` has been set from `head`. */
static __always_inline enum sockmap_reason find_slot(struct sockmap_session *session)
{
	const struct sockmap_scan *found = &session->scan;
	enum sockmap_reason reason = read_request_line(session);

	if (reason == UNDECIDED)
		reason = scan(session, session->head_length - found->target_end, scan_fields,
			      SOCKMAP_REASON_split);
	if (reason != UNDECIDED)
		return reason;
	if (!found->host_at ||
	    scan(session, session->host_length, scan_host, UNDECIDED) != UNDECIDED)
		return SOCKMAP_REASON_host;

	__u32 path_end = found->query_at ?: found->target_end;
	__u32 length = (session->shards_by_url ? path_end : found->directory_end) - found->path_at;

	session->key.length = session->name_length + length;
	if (session->key.length > SHARD_KEY_MAX_BYTES)
		return SOCKMAP_REASON_path;
	scan(session, length, copy_path, UNDECIDED);
	session->slot = hash_key(&session->key);
	return UNDECIDED;
}
