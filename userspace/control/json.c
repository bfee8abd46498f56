#include "control/json.h"

#include "base/buffer.h"

json_t *control_json_text(struct slice text)
{
	json_t *string = json_stringn(text.data ?: "", text.length);
	struct buffer encoded = { 0 };

	if (string || !text.data)
		return string;
	for (size_t i = 0; i < text.length; i++) {
		unsigned char byte = (unsigned char)text.data[i];

		buffer_printf(&encoded, byte < 0x80 ? "%c" : "%%%02X", byte);
	}
	if (!encoded.failed)
		string = json_stringn(encoded.data, buffer_length(&encoded));
	buffer_release(&encoded);
	return string;
}

json_t *control_json_ratio(uint64_t part, uint64_t whole)
{
	return whole ? json_real((double)part / (double)whole) : json_null();
}
