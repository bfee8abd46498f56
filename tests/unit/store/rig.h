/*
 * A store in a scratch folder, and numbered records whose every byte can be checked: the payload of
 * a key follows from its number, a version and a length.
 */
#pragma once

#include <setjmp.h>
#include <stdarg.h>

#include "store/format.h"
#include "store/status.h"

#include <cmocka.h>

#define RIG_MAX_DISKS 48
#define RIG_MIN_PAYLOAD_BYTES 16
#define RIG_MISSING (-1)

struct rig {
	char folder[64];
	char paths[RIG_MAX_DISKS][96];
	struct store_disk_options disks[RIG_MAX_DISKS];
	struct store_options options;
	struct store *store;
	struct loop *loop;
	struct error error;

	/* For the next puts: */
	struct store_placement placement;
	uint64_t sequence;
};

/* One disk of 8 MiB is described, and nothing is opened. */
int rig_setup(void **state);
int rig_teardown(void **state);
#define RIG_TEST(test) cmocka_unit_test_setup_teardown(test, rig_setup, rig_teardown)

void rig_describe_disks(struct rig *rig, size_t count, uint64_t size_bytes);
void rig_open(struct rig *rig);
void rig_close(struct rig *rig);
void rig_reopen(struct rig *rig);

/* Gives the open store the disks that are described now, and waits until none is opening. */
void rig_reload(struct rig *rig);
void rig_await_disks(struct rig *rig);

/* Expects the store not to open, with that in its message. */
void rig_expect_refusal(struct rig *rig, const char *text);

/* Opens it anew from the files as they are now, as after kill -9. */
void rig_kill(struct rig *rig);

uint64_t rig_random(uint64_t *seed);
struct store_key rig_key(uint64_t number);
struct blob *rig_payload(uint64_t number, int64_t version, size_t size);

/* The version of a payload. It aborts, on any thread, unless that is whole and of this key. */
int64_t rig_check(uint64_t number, struct slice payload);

/* Takes over the blob. */
enum store_put_result rig_offer(struct rig *rig, uint64_t number, struct blob *blob);

/* These wait for room in the queue. */
void rig_put(struct rig *rig, uint64_t number, int64_t version, size_t size);
void rig_put_range(struct rig *rig, uint64_t first, uint64_t count, size_t size);

/* Runs the calling thread's loop until the read is over. True if it had to. */
bool rig_read_key(struct rig *rig, const struct store_key *key, unsigned flags,
		  struct store_read *read);
bool rig_read(struct rig *rig, uint64_t number, unsigned flags, struct store_read *read);

/* The version that is found, or RIG_MISSING. rig_peek() is not a hit. */
int64_t rig_get(struct rig *rig, uint64_t number);
int64_t rig_peek(struct rig *rig, uint64_t number);
uint64_t rig_count_found(struct rig *rig, uint64_t first, uint64_t count);

struct store_disk_status rig_status(struct rig *rig, size_t disk);
struct store_location rig_locate(struct rig *rig, uint64_t number);

/* The files themselves. */
struct blob *rig_load_file(const char *path);
void rig_save_file(const char *path, const void *bytes, size_t size);
struct superblock rig_superblock(const struct rig *rig);
void rig_flip_byte(const struct rig *rig, uint64_t offset);
uint64_t rig_find_record(const struct rig *rig, uint64_t number);
void rig_drop_page_cache(const struct rig *rig);

/* Skips the test unless the first disk has a page cache and real O_DIRECT. */
void rig_require_a_real_disk(struct rig *rig);
