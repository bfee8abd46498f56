/* The status page, from the files in page/. */
#include "control/call.h"
#include "control/part.h"

static const unsigned char markup[] = {
#include "control/page/page.html.inc"
};
static const unsigned char style[] = {
#include "control/page/page.css.inc"
};
static const unsigned char script[] = {
#include "control/page/page.js.inc"
};

static void send_file(struct control_call *call, const char *type, const void *bytes, size_t size)
{
	control_reply_body(call, type, memory_body_init(&call->body, slice_make(bytes, size), NULL),
			   size);
}

void control_get_page(struct control_call *call)
{
	send_file(call, "text/html; charset=utf-8", markup, sizeof(markup));
}

void control_get_page_style(struct control_call *call)
{
	send_file(call, "text/css; charset=utf-8", style, sizeof(style));
}

void control_get_page_script(struct control_call *call)
{
	send_file(call, "text/javascript; charset=utf-8", script, sizeof(script));
}
