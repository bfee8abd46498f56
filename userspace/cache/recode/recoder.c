#include "cache/recode/recoder.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/metrics.h"
#include "cache/recode/encode.h"

#define POPULAR_AT_WANTS 8
#define COUNT_MASK 0xffU

#define MAX_SOURCE_BYTES (3 * MIB)
#define MAX_RECORD_BYTES OBJECT_MAX_CHUNK_BYTES
#define HEADER_BYTES 256 /* more than an object without fields adds to its body */

/* The helper rests this many times as long as it has worked. */
#define REST_FACTOR 3
#define REST_AFTER_FAILURE_MS 1000

#define RECODED_HELP "Popular bodies that were recoded, or found not to gain from that."

METRIC_COUNTER(made_brotli, "ringside_recoded_objects_total", "result=\"br\"", RECODED_HELP);
METRIC_COUNTER(made_zstd, "ringside_recoded_objects_total", "result=\"zstd\"", RECODED_HELP);
METRIC_COUNTER(useless, "ringside_recoded_objects_total", "result=\"useless\"", RECODED_HELP);

struct job {
	struct recoder *recoder;
	struct object *source;
	struct task task;
	struct store_read read;
	struct offload_job offload;
	struct encoding encoding; /* its `gzip` is as much as has been read */
	size_t charged_bytes;
	bool is_reading, is_encoding, stops_loop;

	enum encode_result result;
	struct object *recoding;
	int64_t worked_us;
	char bytes[]; /* the gzip, and then room for as much output */
};

static __thread struct job *thread_job;

bool recoder_init(struct recoder *recoder, struct catalog *catalog, struct window_budget *budget,
		  struct error *error)
{
	recoder->catalog = catalog;
	recoder->budget = budget;
	recoder->helper = offload_create(1, error);
	return recoder->helper;
}

void recoder_release(struct recoder *recoder)
{
	offload_destroy(recoder->helper);
}

struct object_place recoder_place(const struct object *source, enum coding coding)
{
	struct store_key key;

	key_for_recoding(&key, &source->content.body, coding_format(coding));
	return catalog_place(&key, 0);
}

static void end(struct job *job, int64_t rest_ms)
{
	struct recoder *recoder = job->recoder;

	if (job->stops_loop)
		loop_stop();
	window_budget_charge(recoder->budget, -(int64_t)job->charged_bytes);
	store_read_close(&job->read);
	task_cancel(&job->task);
	object_drop(job->recoding);
	object_drop(job->source);
	free(job);
	thread_job = NULL;
	atomic_store(&recoder->idle_from_ms, clock_monotonic_ms() + rest_ms);
}

static struct object *make_recoding(const struct object *source, enum coding coding,
				    struct slice body)
{
	struct object_place place = recoder_place(source, coding);
	struct object_content content = {
		.kind = OBJECT_RESPONSE,
		.placement = { .tier = source->content.placement.tier,
			       .affinity = source->content.placement.affinity },
		.length = body.length,
		.tail = body,
	};

	return object_create(&content, &place, STORE_NO_SEQUENCE);
}

static void work(struct offload_job *offload)
{
	struct job *job = CONTAINER_OF(offload, struct job, offload);
	struct encoding *encoding = &job->encoding;
	int64_t began_us = clock_read_us(CLOCK_THREAD_CPUTIME_ID);

	job->result = encode(encoding);
	if (job->result != ENCODE_INTERRUPTED)
		job->recoding = make_recoding(
			job->source, encoding->coding,
			slice_make(encoding->output,
				   job->result == ENCODE_DONE ? encoding->length : 0));
	job->worked_us = clock_read_us(CLOCK_THREAD_CPUTIME_ID) - began_us;
}

static void keep(struct job *job)
{
	struct metric *made = job->encoding.coding == CODING_BROTLI ? &made_brotli : &made_zstd;

	if (job->recoding) {
		catalog_file_recoding(job->recoder->catalog, job->recoding);
		metric_add(job->result == ENCODE_DONE ? made : &useless, 1);
	}
	end(job, job->worked_us * REST_FACTOR / 1000);
}

/* A quarter of the memory for fills is always left to them. */
static bool charge(struct job *job, size_t bytes)
{
	struct window_budget *budget = job->recoder->budget;

	if (window_budget_room(budget) < bytes + budget->limit_bytes / 4)
		return false;
	window_budget_charge(budget, (int64_t)bytes);
	job->charged_bytes += bytes;
	return true;
}

static void take(struct job *job, struct slice bytes)
{
	memcpy(job->bytes + job->encoding.gzip.length, bytes.data, bytes.length);
	job->encoding.gzip.length += bytes.length;
}

/* Takes the chunk that has been read, and begins to read the next. False if one is missing. */
static bool read_on(struct job *job)
{
	const struct object_content *content = &job->source->content;
	const struct slice *gzip = &job->encoding.gzip;
	struct store_key key;

	while (gzip->length < content->length && job->read.state != STORE_READ_PENDING) {
		if (!job->is_reading) {
			key_for_chunk(&key, &content->body, gzip->length / content->chunk_bytes);
			store_read_start(job->recoder->catalog->store, &job->read, &key,
					 STORE_READ_UNCOUNTED, &job->task);
			job->is_reading = true;
			continue;
		}
		if (job->read.state != STORE_READ_FOUND ||
		    job->read.payload.length !=
			    MIN(content->chunk_bytes, content->length - gzip->length))
			return false;
		take(job, job->read.payload);
		store_read_close(&job->read);
		job->is_reading = false;
	}
	return true;
}

static void run(struct task *task)
{
	struct job *job = CONTAINER_OF(task, struct job, task);

	if (job->is_encoding) {
		keep(job);
		return;
	}

	bool is_sound = read_on(job);

	if (is_sound && job->is_reading)
		return;
	if (!is_sound || !charge(job, encode_memory_bytes(job->encoding.gzip))) {
		end(job, REST_AFTER_FAILURE_MS);
		return;
	}
	job->is_encoding = true;
	offload_submit(job->recoder->helper, &job->offload, work, &job->task);
}

static void begin(struct recoder *recoder, struct object *source, enum coding coding)
{
	size_t length = source->content.length;
	size_t record_bytes = MIN(store_max_payload(recoder->catalog->store), MAX_RECORD_BYTES);
	struct job *job = malloc(sizeof(*job) + 2 * length);

	if (!job) {
		atomic_store(&recoder->idle_from_ms, clock_monotonic_ms() + REST_AFTER_FAILURE_MS);
		return;
	}
	*job = (struct job){
		.recoder = recoder,
		.source = object_hold(source),
		.encoding = { .coding = coding,
			      .gzip = slice_make(job->bytes, 0),
			      .output = job->bytes + length,
			      .room_bytes = MIN(length - 1, record_bytes - HEADER_BYTES) },
	};
	thread_job = job;
	task_init(&job->task, run);
	if (!source->content.chunk_bytes)
		take(job, source->content.tail);
	if (charge(job, 2 * length))
		task_yield(&job->task);
	else
		end(job, REST_AFTER_FAILURE_MS);
}

/* Two keys may share a slot, and then only one that is wanted often enough in a row gets on. */
void recoder_want(struct recoder *recoder, struct object *source, enum coding coding)
{
	if (!source->content.length || source->content.length > MAX_SOURCE_BYTES)
		return;

	uint64_t name;

	memcpy(&name, source->content.body.bytes, sizeof(name));

	_Atomic uint32_t *slot = &recoder->wants[(name + coding) % RECODER_SLOTS];
	uint32_t tag = (uint32_t)(name >> 32) & ~COUNT_MASK;
	uint32_t seen = atomic_load_explicit(slot, memory_order_relaxed);
	uint32_t count = (seen & ~COUNT_MASK) == tag ? seen & COUNT_MASK : 0;

	if (count + 1 < POPULAR_AT_WANTS) {
		atomic_store_explicit(slot, tag | (count + 1), memory_order_relaxed);
		return;
	}

	int64_t idle_from_ms = atomic_load(&recoder->idle_from_ms);

	if (idle_from_ms > clock_monotonic_ms() ||
	    !atomic_compare_exchange_strong(&recoder->idle_from_ms, &idle_from_ms, INT64_MAX))
		return;
	atomic_store_explicit(slot, 0, memory_order_relaxed);
	begin(recoder, source, coding);
}

void recoder_thread_finish(void)
{
	if (thread_job && !thread_job->is_encoding)
		end(thread_job, 0);
	if (!thread_job)
		return;
	atomic_store(&thread_job->encoding.cancelled, true);
	thread_job->stops_loop = true;
	while (thread_job)
		loop_run();
}
