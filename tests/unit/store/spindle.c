#include "store/spindle.h"

#include <unistd.h>

#include "store/faults.h"
#include "store/internal.h"

#define HEAD_BYTES 500

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct spindle_trace trace;
static uint64_t arm; /* the end of the last read */

static int traced_read(struct device *device, void *bytes, size_t size, uint64_t offset,
		       enum device_read how)
{
	if (how == DEVICE_READ_NOWAIT)
		return device_kernel_io.read(device, bytes, size, offset, how);
	pthread_mutex_lock(&lock);
	/* A link comes from a page that has just been read. */
	if (size != sizeof(struct record_link)) {
		if (trace.reads < ARRAY_LENGTH(trace.offsets))
			trace.offsets[trace.reads] = offset;
		trace.reads++;
		trace.seeks += offset + FORMAT_PAGE_BYTES < arm || offset > arm + FORMAT_PAGE_BYTES;
		trace.bytes += size;
		arm = offset + size;
	}
	pthread_mutex_unlock(&lock);
	return faults_io.read(device, bytes, size, offset, how);
}

struct spindle_trace spindle_take_trace(void)
{
	pthread_mutex_lock(&lock);

	struct spindle_trace taken = trace;

	trace = (struct spindle_trace){ 0 };
	arm = 0;
	pthread_mutex_unlock(&lock);
	return taken;
}

void spindle_open(struct rig *rig, uint64_t size_bytes)
{
	static struct device_io io;

	io = faults_io;
	io.read = traced_read;
	rig_describe_disks(rig, 1, size_bytes);
	rig->disks[0].tier = rig->placement.tier = STORE_TIER_HDD;
	rig->disks[0].average_record_bytes = 64 * KIB;
	rig->options.io = &io;
	rig->options.memory_bytes = 8 * GIB;
	rig_open(rig);
	rig_require_a_real_disk(rig);
	(void)spindle_take_trace();
}

void spindle_fill_page_cache(struct rig *rig)
{
	rig->store->doorkeeper.free_pages = rig->store->doorkeeper.window_pages = 0;
}

void spindle_put_ordered(struct rig *rig, uint64_t number, int64_t version, size_t size,
			 struct store_order order)
{
	struct blob *blob = rig_payload(number, version, size);
	struct store_record record = { rig_key(number),
				       rig->placement,
				       rig->sequence,
				       blob,
				       slice_make(blob->data, size),
				       order };

	while (store_put(rig->store, &record) == STORE_PUT_BUSY)
		store_flush(rig->store);
	blob_drop(blob);
}

static void end_loop(struct task *task)
{
	(void)task;
	loop_stop();
}

struct task *spindle_stopper(void)
{
	static struct task task;

	if (!task.run)
		task_init(&task, end_loop);
	return &task;
}

uint64_t spindle_record(struct title title, uint64_t segment, uint64_t part)
{
	return title.name << 22 | segment << 10 | part;
}

struct store_order spindle_order(struct title title, uint64_t segment, uint64_t part)
{
	return (struct store_order){ .series = title.name,
				     .number = segment,
				     .object = spindle_record(title, segment, 0),
				     .part = part,
				     .rest_bytes = (title.chunks - part) * SPINDLE_CHUNK_BYTES,
				     .next = rig_key(spindle_record(title, segment, part + 1)) };
}

void spindle_put(struct rig *rig, struct title title, uint64_t segment, uint64_t part)
{
	spindle_put_ordered(rig, spindle_record(title, segment, part), 0,
			    part ? SPINDLE_CHUNK_BYTES : HEAD_BYTES,
			    spindle_order(title, segment, part));
}

void spindle_put_segment(struct rig *rig, struct title title, uint64_t segment)
{
	for (uint64_t part = 0; part <= title.chunks; part++)
		spindle_put(rig, title, segment, part);
}

bool spindle_read(struct rig *rig, uint64_t number, unsigned flags, uint64_t more_bytes)
{
	struct store_key key = rig_key(number);
	struct store_read read = { 0 };
	struct blob *copy = NULL;

	store_read_onward(rig->store, &read, &key, flags | STORE_READ_EXTENT, more_bytes,
			  spindle_stopper());

	bool waited = read.state == STORE_READ_PENDING;

	while (read.state == STORE_READ_PENDING)
		loop_run();
	assert_int_equal(read.state, STORE_READ_FOUND);
	if (!read.blob) {
		copy = blob_create(read.extent.length);
		assert_int_equal(
			pread(read.extent.fd, copy->data, copy->size, (off_t)read.extent.offset),
			copy->size);
		read.payload = slice_make(copy->data, copy->size);
	}
	rig_check(number, read.payload);
	blob_drop(copy);
	store_read_close(&read);
	while (rig->store->disks[0]->readers.cold_count)
		usleep(100);
	return waited;
}

void spindle_play(struct rig *rig, struct title title, uint64_t segment)
{
	for (uint64_t part = 0; part <= title.chunks; part++)
		spindle_read(rig, spindle_record(title, segment, part), STORE_READ_WHOLE,
			     (title.chunks - part) * SPINDLE_CHUNK_BYTES);
}

uint64_t spindle_offset(struct rig *rig, uint64_t number)
{
	struct store_key key = rig_key(number);
	struct index_entry entry;

	assert_non_null(store_find_written(rig->store, &key, false, &entry));
	return entry.offset;
}
