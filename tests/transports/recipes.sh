# shellcheck shell=bash
# The steps that the common openssl recipes are made of. NAME.pem and NAME.key go together.

export RSA=rsa:2048 RSA1024=rsa:1024 P256=P-256 P521=P-521

echo basicConstraints=CA:TRUE >is-authority.ext
echo nsCertType=server >server.ext
echo nsCertType=critical,client >critical.ext
echo extendedKeyUsage=clientAuth >client.ext

# key NAME KIND
key() {
  case $2 in
    rsa:*) openssl genrsa -out "$1.key" "${2#rsa:}" ;;
    P-*) openssl ecparam -genkey -name "$2" -out "$1.key" ;;
    *) openssl genpkey -algorithm "$2" -out "$1.key" ;;
  esac
}

# authority NAME KIND [COMMON-NAME]
authority() {
  key "$1" "$2"
  openssl req -x509 -new -key "$1.key" -subj "/CN=${3:-$1}" -out "$1.pem"
}

authority_v1() {
  key "$1" "$2"
  openssl req -new -key "$1.key" -subj "/CN=$1" | openssl x509 -req -signkey "$1.key" -out "$1.pem"
}

# issue NAME AUTHORITY [OPTION...], for a copy of device.key
issue() {
  cp device.key "$1.key"
  openssl req -new -key "$1.key" -subj "/O=Home/CN=${NAME:-$1}" |
    openssl x509 -req -CA "$2.pem" -CAkey "$2.key" -CAcreateserial -out "$1.pem" "${@:3}"
}

# Changes the subject of a certificate, and keeps its signature.
alter() {
  openssl x509 -in "$1.pem" -outform der | LC_ALL=C sed s/Home/Work/ >altered.der
  openssl x509 -inform der -in altered.der -out "$1.pem"
}

# revoke AUTHORITY NAME. With no crlnumber, the list is of version 1.
revoke() {
  touch index.txt
  printf '[ca]\ndefault_ca=own\n[own]\ndatabase=index.txt\ndefault_md=sha1\n' >ca.cnf
  openssl ca -config ca.cnf -cert "$1.pem" -keyfile "$1.key" -revoke "$2.pem"
  openssl ca -config ca.cnf -cert "$1.pem" -keyfile "$1.key" -gencrl -crldays 30 -out crl.pem
}
