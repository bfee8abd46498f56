#include <inttypes.h>

#include "base/buffer.h"
#include "cache/manifest/manifest.h"
#include "support/table.h"

#define FOLDER "https://cdn.test/film/"
#define NOW_MS 1000000000000 /* 2001-09-09T01:46:40Z */

#define MPD(attributes, periods) "<MPD " attributes ">" periods "</MPD>"
#define PERIOD(attributes, content) \
	"<Period " attributes "><AdaptationSet>" content "</AdaptationSet></Period>"
#define ONE(template) template "<Representation id='v' bandwidth='800'/>"
#define FILM(content) MPD("mediaPresentationDuration='PT0H0M5.5S'", PERIOD("", content))
#define LIVE(attributes, content) MPD("type='dynamic' " attributes, PERIOD("", ONE(content)))
#define NUMBERS "<SegmentTemplate media='$Number$' duration='2'/>"
#define TIMELINE(runs)                                                          \
	"<SegmentTemplate media='$Time$' timescale='10'><SegmentTimeline>" runs \
	"</SegmentTimeline></SegmentTemplate>"

static struct buffer seen;

/* An initialisation section is in brackets, and a time of availability counts from now. */
static bool note(struct manifest_reader *reader __attribute__((unused)),
		 const struct manifest_reference *reference)
{
	struct slice url = reference->url;

	url = slice_skip(url, slice_starts_with(url, SLICE(FOLDER)) ? strlen(FOLDER) : 0);
	buffer_printf(&seen, reference->is_segment ? " %.*s" : " [%.*s]", SLICE_PRINT(url));
	if (reference->available_ms)
		buffer_printf(&seen, "@%" PRId64, reference->available_ms - NOW_MS);
	return true;
}

static struct slice read_all(struct slice text, int64_t ahead_ms)
{
	struct error error;
	struct manifest_reader reader = {
		.now_ms = NOW_MS, .ahead_ms = ahead_ms, .error = &error, .visit = note
	};

	assert_true(http_url_parse(&reader.url, SLICE(FOLDER "a.mpd?k=1"), table_arena()));

	bool is_sound = manifest_read(&reader, text);
	struct slice result = arena_copy(table_arena(), is_sound ? slice_trim(buffer_slice(&seen))
								 : slice_from_string(error.text));

	buffer_release(&seen);
	return result;
}

struct row {
	const char *text, *expected;
};

static void test_files(void **state __attribute__((unused)))
{
	static const struct row rows[] = {
		{ FILM(ONE(NUMBERS)), "1 2 3" },
		{ FILM(ONE("<SegmentTemplate media='$RepresentationID$-$Number%03d$-$$?a&amp;b' "
			   "initialization='$Bandwidth$.mp4' duration='30' timescale='10' "
			   "startNumber='0'/>")),
		  "[800.mp4] v-000-$?a&b v-001-$?a&b" },
		{ FILM(NUMBERS "<Representation><SegmentTemplate startNumber='7' endNumber='8'/>"
			       "</Representation><Representation/>"),
		  "7 8 1 2 3" },
		{ FILM(ONE(TIMELINE("<S d='10' r='1'/><S d='5'/><S t='40' d='5'/>"))),
		  "0 10 20 40" },
		{ FILM(ONE(TIMELINE("<S d='10' r='-1'/><S t='20' d='20' r='-1'/>"))),
		  "0 10 20 40" },
		{ MPD("mediaPresentationDuration='PT9S'",
		      PERIOD("", ONE(NUMBERS)) PERIOD("start='PT4S' duration='PT1S'", ONE(NUMBERS))
			      PERIOD("", ONE(NUMBERS))),
		  "1 2 1 1 2" },
		{ MPD("", "<BaseURL>\n//other.test/a/ </BaseURL><BaseURL>/spare/</BaseURL>" PERIOD(
				  "", "<BaseURL>b/</BaseURL><Representation><BaseURL>../c.mp4"
				      "</BaseURL><SegmentBase/></Representation>")),
		  "https://other.test/a/c.mp4" },
		{ FILM("<Representation><SegmentList><Initialization sourceURL='i'/>"
		       "<SegmentURL media='a'/><SegmentURL "
		       "media='b'/></SegmentList></Representation>"
		       "<Representation><BaseURL>whole</BaseURL><SegmentList>"
		       "<SegmentURL "
		       "mediaRange='0-9'/><SegmentURL/></SegmentList></Representation>"),
		  "[i] a b whole" },
		{ "\xef\xbb\xbf<?xml version='1.0'?>\n<!-- <html> --><d:MPD xmlns:d='x'><d:Period>"
		  "<Other><AdaptationSet>" ONE(
			  NUMBERS) "</AdaptationSet></Other></d:Period></d:MPD>",
		  "" },
		{ LIVE("", TIMELINE("<S t='17000000000' d='20' r='1'/>")),
		  "17000000000 17000000020" },
		{ LIVE("availabilityStartTime='2001-09-09T01:46:35Z'", NUMBERS),
		  "1@-3000 2@-1000" },
		{ LIVE("availabilityStartTime='2001-09-09T02:45:00.5+01:00' "
		       "timeShiftBufferDepth='PT6S'",
		       NUMBERS),
		  "48@-3500 49@-1500" },
		{ LIVE("availabilityStartTime='2002-01-01T00:00:00'", NUMBERS), "" },
	};

	for_each_row(row, rows)
		expect_text(row->text, read_all(slice_from_string(row->text), 0), row->expected);
	expect_text("ahead",
		    read_all(SLICE(LIVE("availabilityStartTime='2001-09-09T01:46:37Z'", NUMBERS)),
			     3000),
		    "1@-1000 2@1000 3@3000");
}

static void test_faults(void **state __attribute__((unused)))
{
	static const struct row rows[] = {
		{ "<html><MPD/></html>", "it is neither HLS nor DASH" },
		{ "<MPD>\n<Period>", "line 2 of the MPD: no element found" },
		{ "<!DOCTYPE MPD [<!ENTITY a 'b'>]><MPD/>", "line 1 of the MPD: it has a DOCTYPE" },
		{ MPD("", PERIOD("", ONE(NUMBERS))),
		  "the MPD lacks the attribute \"mediaPresentationDuration\"" },
		{ LIVE("", NUMBERS), "the MPD lacks the attribute \"availabilityStartTime\"" },
		{ MPD("", PERIOD("duration='5s'", "")), "the MPD's duration=\"5s\" is not valid" },
		{ FILM(ONE(TIMELINE("<S d='0'/>"))), "the MPD's d=\"0\" is not valid" },
		{ FILM(ONE("<SegmentTemplate media='a' timescale='0'/>")),
		  "the MPD's timescale=\"0\" is not valid" },
		{ FILM(ONE("<SegmentTemplate media='$Number%s$'/>")),
		  "the MPD's media=\"$Number%s$\" is not valid" },
		{ FILM(ONE("<SegmentTemplate media='$Number%0999999d$'/>")),
		  "the MPD's media=\"$Number%0999999d$\" is not valid" },
		{ FILM("<BaseURL>file:///a</BaseURL><Representation/>"),
		  "the MPD's BaseURL \"file:///a\" is no http or https URL" },
	};

	for_each_row(row, rows)
		expect_text(row->text, read_all(slice_from_string(row->text), 0), row->expected);
}

static void test_limits(void **state __attribute__((unused)))
{
	struct buffer text = { 0 };

	buffer_printf(&text,
		      FILM("<BaseURL>%04000d/</BaseURL>" ONE(
			      TIMELINE("<S d='1' r='18446744073709551615'/>"))),
		      0);
	expect_text("endless", read_all(buffer_slice(&text), 0),
		    "the playlist has over 16 MiB of URLs");
	buffer_release(&text);
	for (int i = 0; i < 40; i++)
		buffer_append(&text, SLICE("<MPD>"));
	expect_text("deep", read_all(buffer_slice(&text), 0),
		    "line 1 of the MPD: its elements are nested too deeply");
	buffer_release(&text);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_files),
		cmocka_unit_test(test_faults),
		cmocka_unit_test(test_limits),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
