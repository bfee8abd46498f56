#include "wire.h"

#include <stdarg.h>
#include <stdlib.h>
#include <time.h>

#define CURL_DISABLE_TYPECHECK
#include <curl/curl.h>

#define START_MS 1000000

struct transfer {
	curl_write_callback write;
	void *context;
	struct slice rest;
	long status; /* 0 if no answer was left */
	bool ended;
};

struct driver {
	struct transfer *transfer;
	CURLMsg message;
};

static __thread struct {
	const struct slice *answers;
	size_t count, step_bytes;
	int64_t now_ms; /* 0 unless answers play */
	bool was_cut;
} wire;

void wire_play(const struct slice *answers, size_t count, size_t step_bytes)
{
	wire = (typeof(wire)){ answers, count, step_bytes, START_MS, false };
}

bool wire_has_answers(void)
{
	return wire.count;
}

bool wire_was_cut(void)
{
	return wire.was_cut;
}

void wire_stop(void)
{
	wire.count = wire.now_ms = 0;
}

int __real_clock_gettime(clockid_t clock, struct timespec *now);

int __wrap_clock_gettime(clockid_t clock, struct timespec *now)
{
	if (!wire.now_ms || clock != CLOCK_MONOTONIC)
		return __real_clock_gettime(clock, now);
	*now = (struct timespec){ wire.now_ms / 1000, wire.now_ms % 1000 * 1000000 };
	return 0;
}

CURLcode __wrap_curl_global_init(long flags)
{
	(void)flags;
	return CURLE_OK;
}

struct transfer *__wrap_curl_easy_init(void)
{
	return calloc(1, sizeof(struct transfer));
}

void __wrap_curl_easy_cleanup(struct transfer *transfer)
{
	free(transfer);
}

CURLcode __wrap_curl_easy_setopt(struct transfer *transfer, CURLoption option, ...)
{
	va_list arguments;

	va_start(arguments, option);
	if (option == CURLOPT_WRITEFUNCTION)
		transfer->write = va_arg(arguments, curl_write_callback);
	else if (option == CURLOPT_WRITEDATA)
		transfer->context = va_arg(arguments, void *);
	va_end(arguments);
	return CURLE_OK;
}

CURLcode __wrap_curl_easy_getinfo(struct transfer *transfer, CURLINFO info, ...)
{
	va_list arguments;

	if (info != CURLINFO_RESPONSE_CODE)
		return CURLE_UNKNOWN_OPTION;
	va_start(arguments, info);
	*va_arg(arguments, long *) = transfer->status;
	va_end(arguments);
	return CURLE_OK;
}

struct driver *__wrap_curl_multi_init(void)
{
	return calloc(1, sizeof(struct driver));
}

CURLMcode __wrap_curl_multi_cleanup(struct driver *driver)
{
	free(driver);
	return CURLM_OK;
}

CURLMcode __wrap_curl_multi_add_handle(struct driver *driver, struct transfer *transfer)
{
	assert(!driver->transfer);
	driver->transfer = transfer;
	*transfer = (struct transfer){ .write = transfer->write, .context = transfer->context };
	if (wire.count) {
		wire.count--;
		transfer->rest = *wire.answers++;
		transfer->status = slice_starts_with(transfer->rest, SLICE("!")) ? 503 : 200;
		transfer->rest = slice_skip(transfer->rest, transfer->status == 503);
	}
	return CURLM_OK;
}

CURLMcode __wrap_curl_multi_remove_handle(struct driver *driver, struct transfer *transfer)
{
	assert(driver->transfer == transfer);
	wire.was_cut |= !transfer->ended;
	driver->transfer = NULL;
	return CURLM_OK;
}

CURLMcode __wrap_curl_multi_poll(struct driver *driver, struct curl_waitfd *others, unsigned count,
				 int timeout_ms, int *ready)
{
	(void)others, (void)count, (void)ready;
	if (!driver->transfer)
		wire.now_ms += timeout_ms;
	return CURLM_OK;
}

/* A transfer ends in the call after its last bytes. */
CURLMcode __wrap_curl_multi_perform(struct driver *driver, int *running)
{
	struct transfer *transfer = driver->transfer;
	size_t length = transfer ? MIN(transfer->rest.length, wire.step_bytes) : 0;

	*running = length > 0;
	if (length) {
		assert(transfer->write((char *)transfer->rest.data, 1, length, transfer->context) ==
		       length);
		transfer->rest = slice_skip(transfer->rest, length);
	} else if (transfer) {
		transfer->ended = true;
	}
	return CURLM_OK;
}

CURLMsg *__wrap_curl_multi_info_read(struct driver *driver, int *left)
{
	struct transfer *transfer = driver->transfer;

	*left = 0;
	if (!transfer || !transfer->ended)
		return NULL;
	driver->message =
		(CURLMsg){ CURLMSG_DONE,
			   transfer,
			   { .result = transfer->status ? CURLE_OK : CURLE_COULDNT_CONNECT } };
	return &driver->message;
}
