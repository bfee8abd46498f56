VARIANT ?= release
OUT := build/$(VARIANT)
LLHTTP := build/deps/llhttp

LIBRARIES := liburing openssl libxxhash libcares libnghttp2 zlib yaml-0.1 jansson
CPPFLAGS += -D_GNU_SOURCE -Iuserspace -isystem $(LLHTTP)/usr/share/include/llhttp -DLLHTTP_STRICT_MODE=1
FLAGS_release := -O2
FLAGS_asan := -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
FLAGS_tsan := -O1 -fsanitize=thread
FLAGS := -std=gnu17 -g -pthread $(FLAGS_$(VARIANT))
LDLIBS += $(shell pkg-config --libs $(LIBRARIES)) -lm

SOURCES := $(shell find userspace -name '*.c')
OBJECTS := $(SOURCES:%.c=$(OUT)/%.o) $(addprefix $(OUT)/llhttp/,api.o http.o llhttp.o)

$(OUT)/ringside: $(OBJECTS)
	$(CC) $(FLAGS) -o $@ $^ $(LDLIBS)

$(OUT)/libringside.a: $(filter-out %/cli/main.o,$(OBJECTS))
	rm -f $@ && $(AR) qcs $@ $^

$(OUT)/tests/unit/%: $(OUT)/tests/unit/%.o $(OUT)/libringside.a
	$(CC) $(FLAGS) -o $@ $^ $(LDLIBS) -lcmocka

$(OUT)/%.o: %.c | $(LLHTTP)
	@mkdir -p $(@D)
	$(CC) $(CPPFLAGS) $(FLAGS) -Wall -Wextra -Werror -MMD -MP -c -o $@ $<

$(OUT)/llhttp/%.o: | $(LLHTTP)
	@mkdir -p $(@D)
	$(CC) $(CPPFLAGS) $(FLAGS) -c -o $@ $(LLHTTP)/usr/share/llhttp/$*.c

$(LLHTTP):
	mkdir -p build/deps && cd build/deps && apt-get download node-llhttp && dpkg -x node-llhttp*.deb llhttp

.SECONDARY:
-include $(shell find $(OUT) -name '*.d' 2>/dev/null)
