#include "store/rig.h"

#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "store/faults.h"
#include "store/internal.h"

int rig_setup(void **state)
{
	struct rig *rig = calloc(1, sizeof(*rig));

	/* Unlike /tmp, /var/tmp is on a disk nearly everywhere. */
	(void)snprintf(rig->folder, sizeof(rig->folder), "/var/tmp/ringside-store-XXXXXX");
	assert_non_null(mkdtemp(rig->folder));
	rig->loop = loop_create(&rig->error);
	assert_non_null(rig->loop);
	rig->options.disks = rig->disks;
	rig->options.state_directory = rig->folder;
	rig->options.io = &faults_io;
	/* However loaded the machine, no disk is late unless a test says so. */
	rig->options.patience_ms = 600000;
	rig->placement.tier = STORE_TIER_SSD;
	rig->sequence = STORE_NO_SEQUENCE;
	rig_describe_disks(rig, 1, 8 * MIB);
	*state = rig;
	return 0;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	(void)status, (void)type, (void)walk;
	return remove(path);
}

int rig_teardown(void **state)
{
	struct rig *rig = *state;

	faults_set(NULL, 0);
	rig_close(rig);
	loop_destroy(rig->loop);

	int result = nftw(rig->folder, remove_entry, 4, FTW_DEPTH | FTW_PHYS);

	free(rig);
	return result;
}

void rig_describe_disks(struct rig *rig, size_t count, uint64_t size_bytes)
{
	for (unsigned i = 0; i < count; i++) {
		char path[sizeof(rig->paths[i])];

		(void)snprintf(path, sizeof(path), "%s/disk%u", rig->folder, i);
		memcpy(rig->paths[i], path, sizeof(path));
		rig->disks[i] = (struct store_disk_options){ .path = rig->paths[i],
							     .size_bytes = size_bytes,
							     .tier = STORE_TIER_SSD };
	}
	rig->options.disk_count = count;
}

void rig_open(struct rig *rig)
{
	rig->store = store_open(&rig->options, &rig->error);
	if (!rig->store)
		fail_msg("%s", rig->error.text);
}

void rig_close(struct rig *rig)
{
	store_close(rig->store);
	rig->store = NULL;
}

void rig_reopen(struct rig *rig)
{
	rig_close(rig);
	rig_open(rig);
}

static bool is_settled(struct members *members)
{
	list_for_each(link, &members->all) {
		const struct member *member = CONTAINER_OF(link, struct member, link);

		if (member->phase == MEMBER_OPENING ||
		    (member->is_listed ? member->looks_due > 0 : member->phase != MEMBER_GONE))
			return false;
	}
	return true;
}

void rig_await_disks(struct rig *rig)
{
	struct members *members = &rig->store->members;

	for (bool settled = false; !settled; usleep(1000)) {
		pthread_mutex_lock(&members->lock);
		settled = is_settled(members);
		pthread_mutex_unlock(&members->lock);
	}
}

void rig_reload(struct rig *rig)
{
	assert_true(store_set_disks(rig->store, rig->disks, rig->options.disk_count, &rig->error));
	rig_await_disks(rig);
}

void rig_expect_refusal(struct rig *rig, const char *text)
{
	assert_null(store_open(&rig->options, &rig->error));
	if (!strstr(rig->error.text, text))
		fail_msg("\"%s\" is not in \"%s\"", text, rig->error.text);
}

void rig_kill(struct rig *rig)
{
	struct blob *images[RIG_MAX_DISKS];

	for (size_t i = 0; i < rig->options.disk_count; i++)
		images[i] = rig_load_file(rig->disks[i].path);
	rig_close(rig);
	for (size_t i = 0; i < rig->options.disk_count; i++) {
		rig_save_file(rig->disks[i].path, images[i]->data, images[i]->size);
		blob_drop(images[i]);
	}
	rig_open(rig);
}

/* SplitMix64 */
uint64_t rig_random(uint64_t *seed)
{
	uint64_t value = *seed += 0x9e3779b97f4a7c15;

	value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
	value = (value ^ value >> 27) * 0x94d049bb133111eb;
	return value ^ value >> 31;
}

struct store_key rig_key(uint64_t number)
{
	uint64_t words[4];
	struct store_key key;

	for (size_t i = 0; i < ARRAY_LENGTH(words); i++)
		words[i] = rig_random(&number);
	memcpy(&key, words, sizeof(key));
	return key;
}

/* The version, then a stamp in every 512 bytes, over a filler that keeps this cheap. */
struct blob *rig_payload(uint64_t number, int64_t version, size_t size)
{
	struct blob *blob = blob_create(size);
	uint64_t seed = number << 32 ^ (uint64_t)version << 22 ^ size;

	assert(blob && size >= RIG_MIN_PAYLOAD_BYTES);
	memset(blob->data, (int)(rig_random(&seed) & 255), size);
	memcpy(blob->data, &version, sizeof(version));
	for (size_t at = sizeof(version); at + sizeof(seed) <= size; at += 512) {
		uint64_t stamp = rig_random(&seed);

		memcpy(blob->data + at, &stamp, sizeof(stamp));
	}
	return blob;
}

int64_t rig_check(uint64_t number, struct slice payload)
{
	int64_t version;

	assert(payload.length >= RIG_MIN_PAYLOAD_BYTES);
	memcpy(&version, payload.data, sizeof(version));

	struct blob *expected = rig_payload(number, version, payload.length);

	assert(memcmp(expected->data, payload.data, payload.length) == 0);
	blob_drop(expected);
	return version;
}

enum store_put_result rig_offer(struct rig *rig, uint64_t number, struct blob *blob)
{
	struct store_record record = { .key = rig_key(number),
				       .placement = rig->placement,
				       .sequence = rig->sequence,
				       .blob = blob,
				       .payload = slice_make(blob->data, blob->size) };
	enum store_put_result result = store_put(rig->store, &record);

	blob_drop(blob);
	return result;
}

void rig_put(struct rig *rig, uint64_t number, int64_t version, size_t size)
{
	enum store_put_result result;

	while ((result = rig_offer(rig, number, rig_payload(number, version, size))) ==
	       STORE_PUT_BUSY)
		store_flush(rig->store);
	assert(result == STORE_PUT_QUEUED);
}

void rig_put_range(struct rig *rig, uint64_t first, uint64_t count, size_t size)
{
	for (uint64_t number = first; number < first + count; number++)
		rig_put(rig, number, 0, size);
	store_flush(rig->store);
}

static void stop(struct task *task)
{
	(void)task;
	loop_stop();
}

bool rig_read_key(struct rig *rig, const struct store_key *key, unsigned flags,
		  struct store_read *read)
{
	struct task done;

	*read = (struct store_read){ 0 };
	task_init(&done, stop);
	store_read_start(rig->store, read, key, flags, &done);
	if (read->state != STORE_READ_PENDING)
		return false;
	loop_run();
	assert(read->state != STORE_READ_PENDING);
	return true;
}

bool rig_read(struct rig *rig, uint64_t number, unsigned flags, struct store_read *read)
{
	struct store_key key = rig_key(number);

	return rig_read_key(rig, &key, flags, read);
}

static int64_t get(struct rig *rig, uint64_t number, unsigned flags)
{
	struct store_read read;

	rig_read(rig, number, flags, &read);

	int64_t version =
		read.state == STORE_READ_FOUND ? rig_check(number, read.payload) : RIG_MISSING;

	store_read_close(&read);
	return version;
}

int64_t rig_get(struct rig *rig, uint64_t number)
{
	return get(rig, number, 0);
}

int64_t rig_peek(struct rig *rig, uint64_t number)
{
	return get(rig, number, STORE_READ_UNCOUNTED);
}

uint64_t rig_count_found(struct rig *rig, uint64_t first, uint64_t count)
{
	uint64_t found = 0;

	for (uint64_t number = first; number < first + count; number++)
		found += rig_peek(rig, number) != RIG_MISSING;
	return found;
}

struct store_disk_status rig_status(struct rig *rig, size_t disk)
{
	struct store_disk_status status;

	assert_true(store_disk_status(rig->store, disk, &status));
	return status;
}

struct store_location rig_locate(struct rig *rig, uint64_t number)
{
	struct store_key key = rig_key(number);
	struct store_location location;

	assert_true(store_locate(rig->store, &key, &location));
	return location;
}

struct blob *rig_load_file(const char *path)
{
	int fd = open(path, O_RDONLY);
	struct stat status;

	assert_return_code(fstat(fd, &status), 0);

	struct blob *blob = blob_create((size_t)status.st_size);

	assert_int_equal(read(fd, blob->data, blob->size), blob->size);
	close(fd);
	return blob;
}

void rig_save_file(const char *path, const void *bytes, size_t size)
{
	int fd = open(path, O_WRONLY | O_CREAT, 0600);

	assert_int_equal(write(fd, bytes, size), size);
	assert_return_code(ftruncate(fd, (off_t)size), 0);
	close(fd);
}

struct superblock rig_superblock(const struct rig *rig)
{
	int fd = open(rig->disks[0].path, O_RDONLY);
	struct superblock superblock;

	assert_int_equal(read(fd, &superblock, sizeof(superblock)), sizeof(superblock));
	close(fd);
	return superblock;
}

void rig_flip_byte(const struct rig *rig, uint64_t offset)
{
	int fd = open(rig->disks[0].path, O_RDWR);
	char byte;

	assert_int_equal(pread(fd, &byte, 1, (off_t)offset), 1);
	byte ^= 1;
	assert_int_equal(pwrite(fd, &byte, 1, (off_t)offset), 1);
	close(fd);
	rig_drop_page_cache(rig);
}

uint64_t rig_find_record(const struct rig *rig, uint64_t number)
{
	struct store_key key = rig_key(number);
	struct blob *image = rig_load_file(rig->disks[0].path);
	const char *found = memmem(image->data, image->size, &key, sizeof(key));

	assert_non_null(found);

	uint64_t offset = (uint64_t)(found - image->data) - offsetof(struct record_header, key);

	blob_drop(image);
	return offset;
}

void rig_drop_page_cache(const struct rig *rig)
{
	int fd = open(rig->disks[0].path, O_RDONLY);

	assert_return_code(fdatasync(fd), 0);
	assert_int_equal(posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED), 0);
	close(fd);
}

void rig_require_a_real_disk(struct rig *rig)
{
	const struct store_disk *disk = rig->store->disks[0];

	rig_drop_page_cache(rig);
	(void)rig_superblock(rig);
	if (disk->device.safety != DEVICE_DIRECT || !disk->zero_copy ||
	    !device_is_resident(&disk->device, 0, 1)) {
		print_message("needs /var/tmp on ext4 or XFS\n");
		skip();
	}
}
