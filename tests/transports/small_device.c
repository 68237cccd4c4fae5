/* A BearSSL client with a 2 KB buffer. It joins its standard input and output to a TLS port on
 * loopback: small_device PORT AUTHORITY.der, where the authority has an EC key. */

#include <arpa/inet.h>
#include <bearssl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static unsigned char buffer[2048], certificate[4096], name[4096];
static size_t name_length;

static void append_name(void *unused, const void *bytes, size_t length) {
  (void)unused;
  memcpy(name + name_length, bytes, length);
  name_length += length;
}

static size_t moved(ssize_t count) {
  if (count <= 0) exit(1);
  return (size_t)count;
}

static int relay(br_ssl_engine_context *engine, int broker) {
  for (;;) {
    unsigned state = br_ssl_engine_current_state(engine);
    struct pollfd inputs[2] = {{state & BR_SSL_RECVREC ? broker : -1, POLLIN, 0},
                               {state & BR_SSL_SENDAPP ? 0 : -1, POLLIN, 0}};
    unsigned char *bytes;
    size_t length;
    if (state & BR_SSL_CLOSED) return br_ssl_engine_last_error(engine);
    if (state & BR_SSL_SENDREC) {
      bytes = br_ssl_engine_sendrec_buf(engine, &length);
      br_ssl_engine_sendrec_ack(engine, moved(write(broker, bytes, length)));
    } else if (state & BR_SSL_RECVAPP) {
      bytes = br_ssl_engine_recvapp_buf(engine, &length);
      br_ssl_engine_recvapp_ack(engine, moved(write(1, bytes, length)));
    } else if (moved(poll(inputs, 2, -1)) && inputs[0].revents) {
      bytes = br_ssl_engine_recvrec_buf(engine, &length);
      br_ssl_engine_recvrec_ack(engine, moved(read(broker, bytes, length)));
    } else {
      bytes = br_ssl_engine_sendapp_buf(engine, &length);
      br_ssl_engine_sendapp_ack(engine, moved(read(0, bytes, length)));
      br_ssl_engine_flush(engine, 0);
    }
  }
}

int main(int count, char **arguments) {
  static br_x509_decoder_context decoder;
  static br_x509_minimal_context verifier;
  static br_ssl_client_context client;
  FILE *file = count == 3 ? fopen(arguments[2], "rb") : NULL;
  if (!file) return 2;
  br_x509_decoder_init(&decoder, append_name, NULL);
  br_x509_decoder_push(&decoder, certificate, fread(certificate, 1, sizeof certificate, file));
  br_x509_trust_anchor anchor = {{name, name_length}, BR_X509_TA_CA, *br_x509_decoder_get_pkey(&decoder)};

  struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(atoi(arguments[1]))};
  address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
  int broker = socket(AF_INET, SOCK_STREAM, 0);
  if (connect(broker, (struct sockaddr *)&address, sizeof address)) return 2;

  br_ssl_client_init_full(&client, &verifier, &anchor, 1);
  br_ssl_engine_set_buffer(&client.eng, buffer, sizeof buffer, 1);
  br_ssl_client_reset(&client, "localhost", 0);
  return relay(&client.eng, broker);
}
