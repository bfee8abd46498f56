#include <errno.h>
#include <stdlib.h>

#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"

#define DEFAULT_JOBS 4
#define MAX_JOBS 32
#define MAX_URLS 1000000

/* A master playlist is at depth 0, its media playlists at 1, and their segments at 2. */
#define MAX_DEPTH 2

struct job {
	struct client_transfer transfer;
	const char *url;
	json_int_t depth;
};

struct warming {
	const struct cli_arguments *arguments;
	json_t *depths; /* by URL; its order of insertion is the queue */
	void *last_started; /* an iterator over `depths` */
	CURLM *multi;
	struct job jobs[MAX_JOBS];
	size_t job_count, running;
	size_t finished, failed;
	double bytes;
	struct error error;
};

static bool enqueue(struct warming *warming, struct slice url, json_int_t depth)
{
	if (json_object_getn(warming->depths, url.data, url.length))
		return true;
	if (json_object_size(warming->depths) == MAX_URLS)
		return error_set(&warming->error, "over %d URLs; warm them in parts", MAX_URLS);
	return json_object_setn_new_nocheck(warming->depths, url.data, url.length,
					    json_integer(depth)) == 0 ||
	       error_set(&warming->error, "out of memory");
}

static bool enqueue_lines(struct warming *warming, FILE *file)
{
	char *text = NULL;
	size_t capacity = 0;
	bool done = true;

	while (done && getline(&text, &capacity, file) >= 0) {
		struct slice line = slice_make(text, strcspn(text, "\r\n"));

		line = slice_trim(
			slice_skip(line, slice_starts_with(line, SLICE("\xef\xbb\xbf")) * 3));
		if (line.length && line.data[0] != '#')
			done = enqueue(warming, line, 0);
	}
	free(text);
	return done;
}

static bool enqueue_list(struct warming *warming, const char *path)
{
	FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "re");
	bool done = file && enqueue_lines(warming, file);

	if (!file || ferror(file))
		done = error_set(&warming->error, "cannot read %s: %s", path, strerror(errno));
	if (file && file != stdin)
		fclose(file);
	return done;
}

static bool enqueue_arguments(struct warming *warming)
{
	const struct cli_arguments *arguments = warming->arguments;

	for (size_t i = 0; i < arguments->operand_count; i++)
		if (!enqueue(warming, slice_from_string(arguments->operands[i]), 0))
			return false;
	for (size_t i = 0; i < cli_count(arguments, "list"); i++)
		if (!enqueue_list(warming, cli_value_at(arguments, "list", i)))
			return false;
	return true;
}

/* Gives an idle job the next URL, if there is one. */
static bool start_job(struct warming *warming, struct job *job)
{
	void *next = warming->last_started
			     ? json_object_iter_next(warming->depths, warming->last_started)
			     : json_object_iter(warming->depths);

	if (!next)
		return true;
	warming->last_started = next;
	job->url = json_object_iter_key(next);
	job->depth = json_integer_value(json_object_iter_value(next));

	const struct client_request request = {
		.method = "POST",
		.path = "/v1/warm",
		.parameters = json_pack("{so so}", "url", control_json_string(job->url), "header",
					client_option_values(warming->arguments, "header")),
	};

	if (!client_prepare(&job->transfer, warming->arguments, &request, &warming->error))
		return false;
	warming->running++;
	curl_easy_setopt(job->transfer.curl, CURLOPT_PRIVATE, job);
	return curl_multi_add_handle(warming->multi, job->transfer.curl) == CURLM_OK ||
	       error_set(&warming->error, "out of memory");
}

/* A manifest that may not be cached is no failure: it has led to its segments. */
static bool judge(const json_t *answer, struct error *cause)
{
	const json_t *references = answer_member(answer, "references");

	if (answer_number(answer, "status") >= 400)
		return error_set(cause, "status %.0f", answer_number(answer, "status"));
	if (json_is_array(references))
		return true;
	if (!answer_flag(answer, "cached"))
		return error_set(cause, "not cacheable (%s)", answer_text(answer, "cache_status"));
	/* An older daemon does not say. */
	return !json_is_false(answer_member(answer, "has_lifetime")) ||
	       error_set(cause, "no lifetime, so each request will ask the origin; send "
				"Cache-Control: max-age, or add a ttl rule");
}

static void report(struct warming *warming, const char *url, const json_t *answer,
		   struct error *cause)
{
	size_t total = json_object_size(warming->depths);
	double bytes = answer_number(answer, "bytes");

	warming->finished++;
	if (answer && judge(answer, cause)) {
		warming->bytes += bytes;
		if (!cli_flag(warming->arguments, "quiet"))
			terminal_line("[%zu/%zu] %-6s %9s  %s", warming->finished, total,
				      answer_text(answer, "outcome"), terminal_bytes(bytes).text,
				      url);
	} else {
		warming->failed++;
		terminal_line("[%zu/%zu] failed %s: %s", warming->finished, total, url,
			      cause->text);
	}
	fflush(stdout);
}

static json_t *end_job(struct warming *warming, struct job *job, CURLcode result)
{
	curl_multi_remove_handle(warming->multi, job->transfer.curl);
	warming->running--;
	return client_conclude(&job->transfer, result, &warming->error);
}

/* False ends the whole run, as when the node is gone. */
static bool finish_job(struct warming *warming, CURL *curl, CURLcode result)
{
	struct job *job;

	curl_easy_getinfo(curl, CURLINFO_PRIVATE, (char **)&job);

	json_t *answer = end_job(warming, job, result), *reference;
	bool going = result == CURLE_OK;
	size_t i;

	json_array_foreach(answer_member(answer, "references"), i, reference)
		if (going && job->depth < MAX_DEPTH)
			going = enqueue(warming, control_json_slice(reference), job->depth + 1);
	if (going)
		report(warming, job->url, answer, &warming->error);
	json_decref(answer);
	return going;
}

static bool warm_all(struct warming *warming)
{
	for (;;) {
		int count;

		for (struct job *job = warming->jobs; job < warming->jobs + warming->job_count;
		     job++)
			if (!job->transfer.curl && !start_job(warming, job))
				return false;
		if (!warming->running)
			return true;

		CURLMcode code = curl_multi_poll(warming->multi, NULL, 0, 1000, NULL)
					 ?: curl_multi_perform(warming->multi, &count);

		if (code != CURLM_OK)
			return error_set(&warming->error, "%s", curl_multi_strerror(code));
		for (const CURLMsg *done; (done = curl_multi_info_read(warming->multi, &count));)
			if (!finish_job(warming, done->easy_handle, done->data.result))
				return false;
	}
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	const char *jobs = cli_value(arguments, "jobs");
	uint64_t job_count = DEFAULT_JOBS;

	if (!arguments->operand_count && !cli_flag(arguments, "list"))
		return cli_wrong_usage(arguments, "warm needs a URL or --list");
	if (jobs && (!slice_to_u64(slice_from_string(jobs), &job_count) || !job_count ||
		     job_count > MAX_JOBS))
		return cli_wrong_usage(arguments, "--jobs takes a number from 1 to %d", MAX_JOBS);

	struct warming warming = { .arguments = arguments,
				   .depths = json_object(),
				   .multi = curl_multi_init(),
				   .job_count = job_count };
	enum cli_status status = CLI_FAILED;

	if (enqueue_arguments(&warming) && warm_all(&warming)) {
		terminal_line("warmed %zu of %zu, %s", warming.finished - warming.failed,
			      warming.finished, terminal_bytes(warming.bytes).text);
		status = warming.failed ? CLI_FAILED : CLI_DONE;
	} else {
		cli_fail(&warming.error);
	}
	for (size_t i = 0; i < job_count; i++)
		if (warming.jobs[i].transfer.curl)
			end_job(&warming, &warming.jobs[i], CURLE_ABORTED_BY_CALLBACK);
	curl_multi_cleanup(warming.multi);
	json_decref(warming.depths);
	return status;
}

static const struct cli_option options[] = {
	{ "list", "FILE", "Also the URLs in this file, one a line; - is standard input.", true },
	{ "jobs", "N", "How many to fetch at once: 1 to 32, by default 4.", false },
	{ "header", "'NAME: VALUE'", "A request header, to warm a variant. May repeat.", true },
	{ "quiet", NULL, "Print only failures and the total.", false },
	CLIENT_CONTROL_OPTION,
	{ 0 },
};

const struct cli_command warm_command = {
	.name = "warm",
	.operands = "[URL]...",
	.summary = "Fetch URLs into the cache, following HLS and DASH manifests.",
	.details = "A master playlist leads to its media playlists, and those and an MPD to their\n"
		   "segments. The exit status is 1 if anything could not be cached, or has no\n"
		   "lifetime.",
	.options = options,
	.max_operands = CLI_ANY_NUMBER,
	.run = run,
};
