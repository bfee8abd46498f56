/*
 * Random work against a reference map, with the power cut at a random write or sync. Of the writes
 * that were not synced by then, each is kept, dropped or torn, in any order.
 *
 * MODEL_SEED=N and MODEL_ROUNDS=N in the environment choose another run.
 */
#include <pthread.h>
#include <stdlib.h>

#include "store/disk.h"
#include "store/spindle.h"

#define DISKS 2
#define DISK_BYTES (4 * MIB)
#define KEYS 500
#define SECTOR_BYTES 512
#define MAX_UNSYNCED 4096

struct unsynced_write {
	uint64_t offset;
	struct blob *bytes;
};

static struct {
	pthread_mutex_t lock;
	pthread_cond_t resumed;
	struct rig *rig;
	uint64_t seed;
	int64_t countdown; /* of writes and syncs until the cut */
	atomic_bool is_cut;
	bool is_checking; /* writers wait, so that nothing is evicted before it is looked for */
	bool held_at_cut[KEYS];
	struct medium {
		struct blob *durable;
		struct unsynced_write unsynced[MAX_UNSYNCED];
		size_t unsynced_count;
		bool is_open;
	} media[DISKS];
} power = { .lock = PTHREAD_MUTEX_INITIALIZER, .resumed = PTHREAD_COND_INITIALIZER };

/* A forget takes a version too, under which nothing is ever found. */
static struct {
	int64_t clock;
	int64_t latest[KEYS];
	int64_t flushed[KEYS];
	uint64_t survivors, rescued, checkpoints;
} model;

static void land(struct medium *medium, const struct unsynced_write *write, bool torn)
{
	if (!torn)
		memcpy(medium->durable->data + write->offset, write->bytes->data,
		       write->bytes->size);
	for (size_t at = 0; torn && at < write->bytes->size; at += SECTOR_BYTES)
		if (rig_random(&power.seed) % 8)
			memcpy(medium->durable->data + write->offset + at, write->bytes->data + at,
			       SECTOR_BYTES);
}

static void cut_the_power(void)
{
	power.is_cut = true;
	for (struct medium *medium = power.media; medium < power.media + DISKS; medium++) {
		while (medium->unsynced_count) {
			struct unsynced_write *write =
				&medium->unsynced[rig_random(&power.seed) % medium->unsynced_count];
			uint64_t fate = rig_random(&power.seed) % 4;

			if (fate)
				land(medium, write, fate == 1);
			blob_drop(write->bytes);
			*write = medium->unsynced[--medium->unsynced_count];
		}
	}
	for (uint64_t i = 0; i < KEYS; i++) {
		struct store_key key = rig_key(i);

		power.held_at_cut[i] = store_contains(power.rig->store, &key);
	}
}

static struct medium *enter(const struct device *device)
{
	struct medium *medium = &power.media[strcmp(device->path, power.rig->paths[0]) != 0];

	pthread_mutex_lock(&power.lock);
	while (medium->is_open && power.is_checking)
		pthread_cond_wait(&power.resumed, &power.lock);
	return medium;
}

static void leave(void)
{
	if (!power.is_cut && power.countdown && !--power.countdown)
		cut_the_power();
	pthread_mutex_unlock(&power.lock);
}

static int model_read(struct device *device, void *bytes, size_t size, uint64_t offset,
		      enum device_read how)
{
	char thread[16];

	pthread_getname_np(pthread_self(), thread, sizeof(thread));
	if (strcmp(thread, "store-write") == 0) {
		enter(device);
		pthread_mutex_unlock(&power.lock);
	}
	return device_kernel_io.read(device, bytes, size, offset, how);
}

static int model_write(struct device *device, const void *bytes, size_t size, uint64_t offset)
{
	struct medium *medium = enter(device);

	/* This is the writer's thread. A long tail makes it checkpoint while the work goes on. */
	if (rig_random(&power.seed) % 40 == 0)
		CONTAINER_OF(device, struct store_disk, device)->checkpoint.tail_bytes = GIB;
	if (!power.is_cut) {
		struct blob *copy = blob_create(size);

		assert(medium->unsynced_count < MAX_UNSYNCED);
		memcpy(copy->data, bytes, size);
		medium->unsynced[medium->unsynced_count++] =
			(struct unsynced_write){ offset, copy };
	}
	leave();
	return device_kernel_io.write(device, bytes, size, offset);
}

static int model_sync(struct device *device)
{
	struct medium *medium = enter(device);

	for (size_t i = 0; i < medium->unsynced_count; i++) {
		land(medium, &medium->unsynced[i], false);
		blob_drop(medium->unsynced[i].bytes);
	}
	medium->unsynced_count = 0;
	/* Opening a disk ends with a sync. */
	medium->is_open = true;
	leave();
	return 0;
}

static const struct device_io model_io = { model_read, model_write, model_sync };

static void forget(struct rig *rig, uint64_t number)
{
	struct store_key key = rig_key(number);

	model.latest[number] = ++model.clock;
	store_forget(rig->store, &key);
}

static void put(struct rig *rig, uint64_t number, uint64_t *seed)
{
	static const size_t limits[] = { 200, 4000, 30000, 30000, 190000 };
	size_t limit = limits[rig_random(seed) % ARRAY_LENGTH(limits)];

	model.latest[number] = ++model.clock;
	rig->placement.tier = (rig_random(seed) % 8 ? number : rig_random(seed)) % DISKS
				      ? STORE_TIER_HDD
				      : STORE_TIER_SSD;
	rig->sequence = rig_random(seed) % 2 ? STORE_NO_SEQUENCE : 1;

	/* The hard disk gathers these, and its reads and rescues follow their links, even in
	 * circles. */
	struct store_order order = { .series = number % 7,
				     .number = number / 56,
				     .object = number / 56,
				     .part = number % 56,
				     .rest_bytes = rig_random(seed) % 2 * limit,
				     .next = rig_key(number ^ 2) };

	spindle_put_ordered(rig, number, model.clock,
			    RIG_MIN_PAYLOAD_BYTES + rig_random(seed) % limit, order);
}

static void flush(struct rig *rig)
{
	store_flush(rig->store);
	if (!power.is_cut)
		memcpy(model.flushed, model.latest, sizeof(model.flushed));
}

static void step(struct rig *rig, uint64_t *seed)
{
	uint64_t choice = rig_random(seed) % 100;
	uint64_t number = rig_random(seed) % (1 + rig_random(seed) % KEYS);

	if (choice < 2) {
		flush(rig);
	} else if (choice < 5) {
		forget(rig, number);
	} else if (choice < 15) {
		put(rig, number, seed);
	} else {
		int64_t found = rig_get(rig, number);

		if (found == RIG_MISSING)
			put(rig, number, seed);
		else
			assert_int_equal(found, model.latest[number]);
	}
}

static void check_survivors(struct rig *rig)
{
	for (uint64_t i = 0; i < KEYS; i++) {
		int64_t found = rig_peek(rig, i);
		bool was_settled = model.flushed[i] == model.latest[i];

		if (was_settled && power.held_at_cut[i]) {
			assert_int_equal(found, model.latest[i]);
			model.survivors++;
		} else if (found != RIG_MISSING) {
			assert_in_range(found, model.flushed[i], model.latest[i]);
		}
		/* Either version is right for these, so the reference map starts them afresh. */
		if (!was_settled)
			forget(rig, i);
	}
}

static void set_power(bool checking, int64_t countdown)
{
	pthread_mutex_lock(&power.lock);
	power.is_checking = checking;
	power.countdown = countdown;
	pthread_cond_broadcast(&power.resumed);
	pthread_mutex_unlock(&power.lock);
}

/* Some rounds end with a shutdown, so that the cut may fall inside or after a checkpoint. */
static void work_until_the_cut(struct rig *rig, uint64_t *seed)
{
	bool shutting_down = rig_random(seed) % 2;
	uint64_t steps = rig_random(seed) % 800;

	set_power(false, shutting_down ? 0 : 1 + (int64_t)(rig_random(seed) % 200));
	while (shutting_down ? steps-- : !power.is_cut)
		step(rig, seed);
	if (shutting_down) {
		flush(rig);
		set_power(false, 1 + (int64_t)(rig_random(seed) % 16));
	}
	for (size_t disk = 0; disk < DISKS; disk++) {
		model.rescued += rig_status(rig, disk).rescued_records;
		model.checkpoints += rig_status(rig, disk).checkpoints;
	}
	rig_close(rig);
	if (!power.is_cut)
		memset(power.held_at_cut, 0, sizeof(power.held_at_cut));
}

static void power_on(struct rig *rig)
{
	for (size_t disk = 0; disk < DISKS; disk++) {
		rig_save_file(rig->paths[disk], power.media[disk].durable->data, DISK_BYTES);
		power.media[disk].is_open = false;
	}
	power.is_cut = false;
	set_power(true, 0);
	rig_open(rig);
}

static uint64_t setting(const char *name, uint64_t otherwise)
{
	(void)slice_to_u64(slice_from_string(getenv(name)), &otherwise);
	return otherwise;
}

static void what_was_flushed_survives_power_cuts_and_nothing_is_ever_wrong(void **state)
{
	struct rig *rig = *state;
	uint64_t seed = setting("MODEL_SEED", 1);
	uint64_t rounds = setting("MODEL_ROUNDS", 30);

	power.rig = rig;
	power.seed = ~seed;
	rig_describe_disks(rig, DISKS, DISK_BYTES);
	/* So that a tier names a disk. */
	rig->disks[1].tier = STORE_TIER_HDD;
	/* An index that takes more than one write. */
	rig->disks[1].average_record_bytes = FORMAT_MIN_AVERAGE_RECORD_BYTES;
	rig->options.io = &model_io;
	rig->options.memory_bytes = GIB;
	for (size_t disk = 0; disk < DISKS; disk++) {
		power.media[disk].durable = blob_create(DISK_BYTES);
		memset(power.media[disk].durable->data, 0, DISK_BYTES);
	}
	rig_open(rig);
	for (uint64_t round = 0; round < rounds; round++) {
		work_until_the_cut(rig, &seed);
		power_on(rig);
		check_survivors(rig);
	}
	set_power(false, 0);
	assert_true(rig_status(rig, 0).laps > 3);
	assert_true(model.survivors > rounds * 20 && model.rescued > rounds && model.checkpoints);
}

static int teardown(void **state)
{
	set_power(false, 0);
	return rig_teardown(state);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(
			what_was_flushed_survives_power_cuts_and_nothing_is_ever_wrong, rig_setup,
			teardown),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
